# A hidden Markov chain: each series moves between regimes, which have their own mean and noise.
model:
  family: regimes
  n_clusters: 2
data:
  simulation:  # both clusters have the same two regimes, and differ in how long they stay in one
    sizes: [120, 80]
    length: 150
    params:
      transition: [[[0.95, 0.05], [0.1, 0.9]], [[0.7, 0.3], [0.6, 0.4]]]
      mean: [[0.0], [2.0]]
      noise: [[0.5], [1.0]]

# Stochastic volatility, for returns or other series of changes.
model:
  family: volatility
  n_clusters: 2
data:
  simulation:  # both clusters have the same marginal distribution: the log variance has unit variance
    sizes: [150, 150]
    length: 400
    params:
      level: 0.0
      persistence: [0.95, 0.3]
      state_noise: [0.3122, 0.9539]
training:
  cyclical_epochs: 6
  decay_epochs: 4
  fine_tune_epochs: 0  # the initial state has no parameters of its own
  annealing: {start: 1, end: 3}

# Linear Gaussian dynamics in continuous time, for series that are seen at uneven times.
model:
  family: continuous
  n_clusters: 2
data:
  simulation:  # an oscillation with a period of 9, and a slow return with time constants 10 and 1
    sizes: [50, 30]
    length: 30
    gap_spread: 0.7  # the gaps have a mean of 1, and differ by this much
    params:
      dynamics:
        - [[-0.2, 1], [-0.5, 0]]
        - [[-1.1, 1], [-0.1, 0]]
      state_noise: [[0.5]]
      hidden_noise: [0.4]
      obs_noise: [0.3]
training:  # Adam's fixed step would undo a start that is already near a maximum
  cyclical_epochs: 0
  decay_epochs: 0
  fine_tune_epochs: 0
refine:
  max_epochs: 30

# Linear Gaussian models, scored by their exact Kalman likelihood. The default for any data.
model:
  family: linear
  n_clusters: 2
data:
  simulation:  # a slow oscillation and a fast one
    sizes: [80, 60]
    length: 100
    params:
      dynamics:
        - [[1.6, 1, 0, 0], [-0.8, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
        - [[0.6, 1, 0, 0], [-0.8, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
      state_noise: [[0.5]]
      obs_noise: [0.3]
training:  # the start is already near a maximum, so these stages are short and gentle
  cyclical_epochs: 2
  decay_epochs: 1
  fine_tune_epochs: 1
  steps_per_epoch: 5
  batch_size: 32
  window: 128
  cycle_epochs: 2
  min_rate: 0.0001
  max_rate: 0.0005
  decay_rate: 0.0002
  final_rate: 0.0001
  max_reseeds: 0  # the start's own search has tried such moves
  annealing: {start: 1, end: 2}
refine:
  max_epochs: 30

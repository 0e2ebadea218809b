# Linear Gaussian models, scored by their exact Kalman likelihood.
# Without a model in mind, auto.yaml usually finds better clusters, and sooner.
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
training:  # Adam's fixed step would undo a start that is already near a maximum
  cyclical_epochs: 0
  decay_epochs: 0
  fine_tune_epochs: 0
refine:
  max_epochs: 30

# Stuart-Landau oscillators. The simulation is the paper's; the rest also serves other data.
model:
  family: stuart_landau
  n_clusters: 3
data:
  simulation:
    sizes: [300, 300, 300]
    length: 256
    params:
      a1: 1.0
      a2: [0.5, 1.5, 1.0]
      b1: [0.5, 0.8, 0.2]
      b2: [0.1, 0.2, 0.0]
      state_noise: [[0.05, 0.0], [0.0, 0.05]]
      obs_noise: 0.05
      initial_mean: [1.0, 0.0]
      initial_scale: [[0.05, 0.0], [0.0, 0.05]]

# SIR epidemics. The simulation is the paper's; the rest also serves other data.
model:
  family: sir
  n_clusters: 2
data:
  simulation:
    sizes: [300, 300]
    length: 60
    params:
      beta: [0.9, 0.3]
      gamma: [0.1, 0.05]
      log10_state_concentration: 3.0
      log10_obs_concentration: 3.0
      log10_initial_concentration: 2.0
      initial_mean: [0.95, 0.04, 0.01]
training:
  window: null  # the susceptible share depends on the whole past
  cyclical_epochs: 12
  decay_epochs: 6
  annealing: {start: 2, end: 4}

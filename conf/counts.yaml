# Negative binomial counts on a latent trend. Add a season with --model.options.period STEPS.
model:
  family: counts
  n_clusters: 2
data:
  simulation:  # a slow rise and a quick return to a level
    sizes: [80, 60]
    length: 100
    params:
      level: [2.5, 3.0]
      persistence: [0.95, 0.6]
      drift: [0.03, 0.0]
      state_noise: [0.15, 0.4]
      dispersion: 0.05
      initial_scale: 0.5
training:
  cyclical_epochs: 6
  decay_epochs: 4
  fine_tune_epochs: 1
  annealing: {start: 1, end: 3}

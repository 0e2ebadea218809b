# A curve in time for each cluster, about which each series has its own: a growth mixture model.
# For short panels, at even or uneven times. docs/visits.md has the options.
model:
  family: trajectory
  n_clusters: 2
  varying: [all]  # a random effect on each coefficient of the polynomial
  covariance: full
  shared_spreads: true
data:
  simulation:  # stable patients and declining ones
    sizes: [140, 60]
    length: 8
    min_length: 3
    gap_spread: 0.3
    params:
      intercept: [50, 48]
      slope: [0, -3]
      obs_noise: 2
    spreads:
      intercept: 5
      slope: 0.5
training:  # the likelihood is exact, so refinement does all the work
  cyclical_epochs: 0
  decay_epochs: 0
  fine_tune_epochs: 0
refine:
  max_epochs: 30

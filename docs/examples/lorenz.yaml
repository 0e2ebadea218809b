# From the repository's root: lit-mssm fit --config docs/examples/lorenz.yaml
model:
  family: docs/examples/lorenz.py:Lorenz
  n_clusters: 2
data:
  simulation:  # a chaotic cluster, and one that spirals to rest
    sizes: [60, 40]
    length: 200
    params:
      sigma: 10
      rho: [28, 18]
      beta: 2.667
      noise: 0.3
      obs_noise: 1

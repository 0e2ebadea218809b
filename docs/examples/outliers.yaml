# From the repository's root: lit-mssm fit --config docs/examples/outliers.yaml
model:
  family: docs/examples/outliers.py:Outliers
  n_clusters: 2
data:
  simulation:  # a slow cluster and a fast one
    sizes: [60, 40]
    length: 150
    params:
      level: 50
      persistence: [0.9, 0.6]
      noise: 0.5
      obs_noise: 0.3
      tails: 2

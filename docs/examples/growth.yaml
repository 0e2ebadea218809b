# From the repository's root: lit-mssm fit --config docs/examples/growth.yaml
model:
  family: docs/examples/growth.py:Growth
  n_clusters: 2
data:
  simulation:  # a wild cluster and a calm one
    sizes: [60, 40]
    length: 100
    params:
      decay: [0.5, 0.2]
      gain: [25, 10]
      noise: [3, 1]
      obs_noise: 1

# From the repository's root: lit-mssm fit --config docs/examples/jumps.yaml
model:
  family: docs/examples/jumps.py:Jumps
  n_clusters: 2
data:
  simulation:  # slow with wild shocks, and fast with milder ones
    sizes: [60, 40]
    length: 150
    params:
      persistence: [0.9, 0.5]
      tails: [3, 5]
      noise: [0.5, 0.8]
      obs_noise: 0.1

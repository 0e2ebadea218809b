# From the repository's root: lit-mssm fit --config docs/examples/compartments.yaml
model:
  family: docs/examples/compartments.py:Compartments
  n_clusters: 2
data:
  simulation:  # patients who clear the drug quickly, and a few who do so slowly
    sizes: [28, 12]
    times: [0.25, 0.5, 1, 2, 4, 6, 9, 12, 24]
    gap_spread: 0.1
    params: {absorption: 1.5, volume: 30.0, clearance: [3.5, 1.2], noise: 0.5}

# From the repository's root: lit-mssm fit --config docs/examples/birds.yaml
model:
  family: docs/examples/birds.py:Birds
  n_clusters: 2
data:
  simulation:  # populations that recover slowly and quickly, counted about once a year
    sizes: [20, 20]
    length: 25
    gap_spread: 0.3
    params: {growth: [0.3, 1.2], capacity: 200.0, noise: [0.15, 0.45], first_size: 100.0}
training:
  cyclical_epochs: 6
  decay_epochs: 4
  fine_tune_epochs: 0
  annealing: {start: 1, end: 3}

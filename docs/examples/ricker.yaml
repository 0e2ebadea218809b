# From the repository's root: lit-mssm fit --config docs/examples/ricker.yaml
model:
  family: docs/examples/ricker.py:Ricker
  n_clusters: 2
data:
  simulation:  # a population that settles and one that overshoots
    sizes: [60, 40]
    length: 60
    params:
      growth: [0.5, 1.8]
      capacity: 100.0
      noise: 0.2
training:
  cyclical_epochs: 6
  decay_epochs: 4
  fine_tune_epochs: 0
  annealing: {start: 1, end: 3}

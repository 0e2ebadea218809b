# From the repository's root: lit-mssm fit --config docs/examples/trees.yaml
model:
  family: docs/examples/trees.py:Trees
  n_clusters: 2
  varying: [final_size]
data:
  simulation:  # trees that grow early and trees that grow late, measured on other days each
    sizes: [30, 20]
    length: 8
    gap: 220
    gap_spread: 0.3
    params: {final_size: 190.0, midpoint: [550.0, 900.0], width: 300.0, noise: 8.0}
    spreads: {final_size: 30.0}

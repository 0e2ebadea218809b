# From the repository's root: lit-mssm fit --config docs/examples/calls.yaml
model:
  family: docs/examples/calls.py:Calls
  n_clusters: 2
data:
  simulation:  # animals that keep to one behaviour, and restless ones
    sizes: [60, 40]
    length: 100
    params:
      switches:
        - [[0.9, 0.05, 0.05], [0.05, 0.9, 0.05], [0.05, 0.05, 0.9]]
        - [[0.5, 0.4, 0.1], [0.1, 0.5, 0.4], [0.4, 0.1, 0.5]]
      rates: [0.5, 6.0, 20.0]

# From the repository's root: lit-mssm fit --config docs/examples/measles.yaml
model:
  family: docs/examples/measles.py:Measles
  n_clusters: 2
  fixed: {susceptible_share: 0.1}
data:
  simulation:  # fast outbreaks and slow ones, of which some die out at once
    sizes: [20, 20]
    length: 25
    params: {contact: [90.0, 50.0], reporting: 0.4, susceptible_share: 0.1}

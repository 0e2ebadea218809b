# From the repository's root: lit-mssm fit --config docs/examples/oral_dose.yaml
model:
  family: docs/examples/oral_dose.py:OralDose
  n_clusters: 2
  varying: [absorption, clearance]
  shared: [absorption, volume, noise]
  shared_spreads: true
data:
  simulation:  # patients who clear the drug quickly, and a few who do so slowly
    sizes: [28, 12]
    times: [0.25, 0.5, 1, 2, 4, 6, 9, 12, 24]
    gap_spread: 0.1
    params: {absorption: 1.5, volume: 30.0, clearance: [3.5, 1.2], noise: 0.5}
    spreads: {absorption: 0.4, clearance: 0.2}

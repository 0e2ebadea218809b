# For series without a model in mind. The data decide which parts they have, such as a curve or a
# season, and in which the clusters differ. docs/real-data.md has the options.
model:
  family: auto
  n_clusters: 0  # choose it
data:
  simulation:  # a fall, a rise, and a rise with a long memory
    sizes: [90, 60, 50]
    length: 100
    params:
      position: [[0.6, 0, 0.2], [-0.6, 0, 0.2], [-0.6, 0, 1.2]]
training:  # EM does all the work
  cyclical_epochs: 0
  decay_epochs: 0
  fine_tune_epochs: 0
refine:
  max_epochs: 40
  starts: 1  # the start is the best of many already

# One fit on every GPU of a machine. Add it to a family's config:
#   lit-mssm fit --config sl --config multi_gpu
# training.batch_size counts the series of all devices together, and is left as it is, so the fit
# learns what it would on one. Raise it to give each device more to do.
trainer:
  accelerator: cuda
  devices: auto
  strategy: ddp

# @package _global_
# The shipped model that `unfolded` takes for a formulation.
defaults:
  - override /loss: rate
  - override /teacher: none

formulation: mixture
model:
  layers: 16
  most_layers: 400
  branches: 12
  prune: [[40, 6], [80, 3], [150, 2]]
  memory: 16
loss:
  work_cost: 0.003
optimizer:
  lr: 0.02
trainer:
  steps: 840
  batch_size: 24
  most_branches: 1
  validate_every: 280
  validation_instances: 336

# @package _global_
# The shipped model that `unfolded` takes for a formulation.
defaults:
  - override /loss: rate
  - override /teacher: none

formulation: mixture
model:
  layers: 16
  most_layers: 400
  branches: 32
  prune: [[30, 16], [70, 6], [140, 2]]
  memory: 16
loss:
  work_cost: 0.003
optimizer:
  lr: 0.015
trainer:
  steps: 840
  batch_size: 16
  most_branches: 8
  validate_every: 280
  validation_instances: 448

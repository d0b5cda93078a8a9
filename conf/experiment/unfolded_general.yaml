# @package _global_
# Trains the shipped model that the method `unfolded` uses for formulations.
defaults:
  - override /loss: rate
  - override /teacher: none

formulation: mixture
model:
  layers: 16
  most_layers: 4000
  branches: 16
  prune: [[800, 4]]
  rounds: 4
  memory: 48
loss:
  work_cost: 0.005
optimizer:
  lr: 0.015
trainer:
  steps: 2000
  batch_size: 16
  most_branches: 8
  validate_every: 2000
  validation_instances: 224

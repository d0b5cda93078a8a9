# @package _global_
# Trains the shipped `unfolded`. Work costs most in the paper's setting, less in its downlink and
# its sweeps, and little in the other scenarios.
defaults:
  - override /model: deep
  - override /loss: rate
  - override /teacher: none

mixture: all
model:
  rounds: 4
loss:
  work_cost: 0.0005
  layer_cost: 1.5e-6
  focus_share: 0.32
  focus_work_cost: 0.0115
  downlink_share: 0.25
  downlink_work_cost: 0.005
  sweep_share: 0.36
  sweep_work_cost: 0.004
  constrained_work_cost: 0.002
  judged_batches: 900
optimizer:
  lr: 0.016
trainer:
  steps: 5500
  validate_every: 5500
  validation_instances: 240

# @package _global_
# Trains the shipped `unfolded`. Work costs most in the paper's setting and its downlink, so the
# model stops early there and runs longer in other scenarios.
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
  focus_share: 0.625
  focus_work_cost: 0.011
  downlink_share: 0.2
  downlink_work_cost: 0.006
optimizer:
  lr: 0.012
trainer:
  steps: 12000
  validate_every: 12000
  validation_instances: 480

# @package _global_
# Trains the shipped `unfolded_fast`. Its work costs are five to ten times those of `unfolded`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
model:
  rounds: 2
loss:
  work_cost: 0.005
  focus_share: 0.6
  focus_work_cost: 0.05
optimizer:
  lr: 0.012
trainer:
  steps: 12000
  validate_every: 12000
  validation_instances: 480

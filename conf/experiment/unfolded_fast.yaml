# @package _global_
# The shipped `unfolded_fast`: time is worth about ten times as much as to `unfolded`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.015
  focus_share: 0.3
  focus_work_cost: 0.04
optimizer:
  lr: 0.03
trainer:
  steps: 2500
  validate_every: 2500
  validation_instances: 960

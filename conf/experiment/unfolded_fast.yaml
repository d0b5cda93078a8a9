# @package _global_
# The shipped `unfolded_fast`: time is worth about ten times as much as to `unfolded`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.012
  focus_share: 0.4
  focus_work_cost: 0.038
optimizer:
  lr: 0.015
trainer:
  steps: 3000
  validate_every: 3000
  validation_instances: 480

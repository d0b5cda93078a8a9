# @package _global_
# The second stage of the shipped `unfolded_fast`; init= is the first. It learns to open more
# starts and to wait longer where the radar floor is near its bound.
defaults:
  - override /scenario: radar_at_limit
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.012
  focus_share: 0.4
  focus_work_cost: 0.012
optimizer:
  lr: 0.01
  learn: [adapter.out.hope, adapter.out.window, adapter.out.round_cost]
trainer:
  steps: 1000
  validate_every: 1000
  validation_instances: 1920

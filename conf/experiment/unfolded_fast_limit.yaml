# @package _global_
# Fine-tunes the starts and the patience of init=MODEL for a radar floor near its bound.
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
  learn: [adapter.out.extrapolation, adapter.out.window, adapter.out.round_cost]
trainer:
  steps: 1000
  validate_every: 1000
  validation_instances: 1920

# @package _global_
# Fine-tunes how init=MODEL chooses its starts and when it stops, for a radar floor that is close
# to the highest feasible one.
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

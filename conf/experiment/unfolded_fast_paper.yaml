# @package _global_
# Fine-tunes the first layers of init=MODEL for speed in the paper's setting.
defaults:
  - override /loss: rate
  - override /teacher: none

loss:
  work_cost: 0.036
optimizer:
  lr: 0.015
  learn: ["*.table.*", "*.constant.window", "*.constant.tolerance"]
  freeze: ["*.extrapolation"]
trainer:
  steps: 10000
  validate_every: 10000
  validation_instances: 2000

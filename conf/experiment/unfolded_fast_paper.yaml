# @package _global_
# The last stage of the shipped `unfolded_fast`: its first layers, in the paper's setting.
defaults:
  - override /loss: rate
  - override /teacher: none

loss:
  work_cost: 0.036
optimizer:
  lr: 0.015
  learn: ["*.table.*", "*.constant.window", "*.constant.tolerance"]
  # Less hope in the first layer saves work on average, but then 1 draw in 2000 ends at its start.
  freeze: ["*.hope"]
trainer:
  steps: 10000
  validate_every: 10000
  validation_instances: 2000

# @package _global_
# Trains the shipped `wmmse_pdd`, on the mix and on the paper's setting.
defaults:
  - override /model: wmmse_pdd
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  focus_share: 0.4
optimizer:
  lr: 0.03
  # The gradient would make these bolder. It cannot see that a user is then lost for good.
  freeze: ["*.power_step", "*.power_momentum", "*.si_curvature"]
trainer:
  steps: 400
  batch_size: 32
  validate_every: 400
  validation_instances: 256

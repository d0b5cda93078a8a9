# @package _global_
# Fine-tunes the radar's penalty parameter of init=MODEL. In half of the steps, the users are
# behind the target.
defaults:
  - override /scenario: users_behind_target
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.0012
  focus_share: 0.5
  focus_work_cost: 0.0012
optimizer:
  lr: 0.04
  learn: [adapter.out.rho_radar]
trainer:
  steps: 300
  validate_every: 300
  validation_instances: 960

# @package _global_
# The first stage of the shipped `unfolded`: fastest in the paper's setting, patient elsewhere.
defaults:
  - override /model: deep
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.0012
  focus_share: 0.2
optimizer:
  lr: 0.03
trainer:
  steps: 4000
  validate_every: 4000
  validation_instances: 960

# @package _global_
# The shipped `unfolded`: fastest in the paper's setting, patient elsewhere.
defaults:
  - override /model: deep
  - override /loss: rate
  - override /teacher: none

mixture: all
loss:
  work_cost: 0.001
  layer_cost: 3.0e-6
  focus_share: 0.2
  focus_work_cost: 0.01
trainer:
  steps: 3000
  validate_every: 3000
  validation_instances: 480

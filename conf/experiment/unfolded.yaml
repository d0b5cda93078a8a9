# @package _global_
# The shipped `unfolded`: fastest in the paper's setting, patient elsewhere.
defaults:
  - override /model: deep
  - override /loss: rate
  - override /teacher: none

mixture: all
model:
  rounds: 4
loss:
  work_cost: 0.0006
  layer_cost: 1.5e-6
  focus_share: 0.6
  focus_work_cost: 0.012
optimizer:
  lr: 0.012
trainer:
  steps: 8000
  validate_every: 8000
  validation_instances: 480

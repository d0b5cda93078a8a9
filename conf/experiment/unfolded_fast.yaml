# @package _global_
# Trains the shipped `unfolded_fast`. Its work costs are three to six times those of `unfolded`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
model:
  rounds: 2
loss:
  work_cost: 0.003
  focus_share: 0.4
  focus_work_cost: 0.05
  sweep_share: 0.36
  sweep_work_cost: 0.02
  constrained_work_cost: 0.006
  judged_batches: 400
optimizer:
  lr: 0.016
trainer:
  steps: 6000
  validate_every: 6000
  validation_instances: 240

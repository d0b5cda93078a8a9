# @package _global_
# The shipped `unfolded`.
defaults:
  - override /model: deep
  - override /loss: rate
  - override /teacher: none

mixture: all
trainer:
  steps: 2400
  validate_every: 600
  validation_instances: 960

# @package _global_
# The shipped `unfolded_fast`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
trainer:
  steps: 1600
  validate_every: 800
  validation_instances: 960

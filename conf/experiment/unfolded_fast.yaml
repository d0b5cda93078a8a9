# @package _global_
# The shipped `unfolded_fast`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
trainer:
  steps: 2400
  validate_every: 600
  validation_instances: 960

# @package _global_
# The shipped `unfolded_fast`.
defaults:
  - override /model: shallow
  - override /loss: rate
  - override /teacher: none

mixture: all
trainer:
  steps: 4000
  validate_every: 400
  validation_instances: 960

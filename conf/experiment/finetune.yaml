# @package _global_
# Adapts a shipped model to one scenario or file.
defaults:
  - override /loss: rate

init: unfolded
optimizer:
  lr: 0.002
trainer:
  steps: 200

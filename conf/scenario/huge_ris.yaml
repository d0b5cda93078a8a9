# Ten times the paper's surface.
defaults:
  - paper
  - _self_

M: 1024

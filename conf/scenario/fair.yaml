# Every user must be served.
defaults:
  - paper
  - _self_

min_rate: 1.5

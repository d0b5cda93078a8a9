# Minimum rates close to the most that four antennas can give.
defaults:
  - paper
  - _self_

min_rate: 2.0

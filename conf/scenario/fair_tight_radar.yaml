# Minimum rates under a high radar floor.
defaults:
  - paper
  - _self_

min_rate: 1.0
Gamma_r_dB: 18.0

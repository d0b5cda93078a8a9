defaults:
  - paper
  - _self_

Gamma_r_dB: 24.0

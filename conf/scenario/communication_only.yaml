defaults:
  - paper
  - _self_

Gamma_r_dB: null

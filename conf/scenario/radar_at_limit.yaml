# A radar floor 1 dB below its interference-free bound.
defaults:
  - paper
  - _self_

Gamma_r_dB: 27.0

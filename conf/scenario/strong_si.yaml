defaults:
  - paper
  - _self_

si_dB: -90.0

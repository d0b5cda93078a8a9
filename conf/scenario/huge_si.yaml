# Self-interference 50 dB above the noise at full power.
defaults:
  - paper
  - _self_

si_dB: -70.0

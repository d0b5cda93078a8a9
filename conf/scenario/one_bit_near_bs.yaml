# The RIS beside the BS, with two phases per element.
defaults:
  - paper
  - _self_

bs_ris_gain_dB: 25.0
ris_user_gain_dB: -25.0
phase_bits: 1

# The RIS beside the BS, where it reflects the probing signal into the receiver.
defaults:
  - paper
  - _self_

bs_ris_gain_dB: 25.0
ris_user_gain_dB: -25.0

# A target beside the RIS, which the BS hardly sees. The users are far from both.
defaults:
  - paper
  - _self_

M: 64
K: 3
Nt: 6
Nr: 6
ris_position: [0.0, -15.0, 2.5]
exponent_bs_ris: 2.2
target_position: [3.0, -13.0, 4.0]
target_blockage_dB: 20.0
position_spread: 0.5
ris_echo: true
user_box: [[0.0, -105.0, 1.5], [10.0, -95.0, 1.5]]

# Strong users in the target's direction, whom the RIS hardly sees.
defaults:
  - paper
  - _self_

target_alignment: 0.99
P_U_dBm: 40.0
ris_user_gain_dB: -30.0
Gamma_r_dB: 15.0

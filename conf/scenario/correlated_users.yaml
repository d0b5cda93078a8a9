# Strong users with nearly the same channel, of whom few can be served.
defaults:
  - paper
  - _self_

user_correlation: 0.999
P_U_dBm: 40.0

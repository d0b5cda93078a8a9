# The textbook model: every link is CN(0, 1), the noise is 1 W and the budgets are 10 W.
defaults:
  - paper
  - _self_

M: 32
reference_gain_dB: 0.0
exponent_bs_user: 0.0
exponent_bs_ris: 0.0
exponent_ris_user: 0.0
exponent_bs_target: 0.0
rayleigh_target: true
rician_bs_ris_dB: null
rician_si_dB: null
si_dB: 0.0
P_BS_dBm: 40.0
P_U_dBm: 40.0
noise_power_dBm: 30.0

# The downlink of Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent
# Reflecting Surface with Implicit Channel Estimation" (arXiv 2009.14404).
defaults:
  - downlink
  - _self_

M: 100
K: 3
Nt: 8
bs_position: [100.0, -100.0, 0.0]
ris_position: [0.0, 0.0, 0.0]
user_box: [[5.0, -35.0, -20.0], [35.0, 35.0, -20.0]]
array_axis: [1.0, 0.0, 0.0]
ris_axis: [0.0, 1.0, 0.0]
ris_rows: 10
exponent_bs_ris: 2.2
exponent_ris_user: 2.2
exponent_bs_user: 3.67
direct_blockage_dB: 2.6  # the direct link loses 32.6 dB at 1 m
rician_bs_ris_dB: 10.0
rician_users_dB: 10.0
rayleigh_direct: true
P_BS_dBm: 20.0
noise_power_dBm: -85.0

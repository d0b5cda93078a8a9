# More targets than transmit antennas, which one beam must all light.
defaults:
  - three_targets
  - _self_

Nt: 4
Nr: 12
scatter_positions:
  [[8.0, 0.0, 9.0], [7.0, -5.0, 8.0], [3.0, 10.0, 6.0], [3.0, -9.0, 7.0], [8.0, -2.5, 9.0]]
position_spread: 0.5
Gamma_r_dB: 15.0
scatter_Gamma_dB: 15.0

# Two more targets, each with a floor of 5 dB.
defaults:
  - paper
  - _self_

M: 64
K: 3
Nt: 6
Nr: 6
scatter_positions: [[8.0, 1.0, 9.0], [7.0, -5.0, 8.0]]
scatter_Gamma_dB: 5.0
position_spread: 2.0

# Three scatterers, each with ten times the target's cross section.
defaults:
  - paper
  - _self_

M: 64
K: 3
Nt: 6
Nr: 6
scatter_positions: [[8.0, 1.0, 9.0], [7.0, -5.0, 2.0], [3.0, 10.0, 3.0]]
scatter_rcs: 10.0
position_spread: 2.0

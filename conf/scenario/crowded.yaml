# A second target and two sources of clutter, and every user must be served.
defaults:
  - clutter
  - _self_

scatter_rcs: [1.0, 10.0, 10.0]
scatter_Gamma_dB: [5.0, null, null]
min_rate: 1.0

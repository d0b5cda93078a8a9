defaults:
  - default
  - _self_

layers: 5
branches: 2
prune: [[2, 1]]
constrained_layers: 14
constrained_prune: [[8, 1]]

defaults:
  - default
  - _self_

layers: 20
branches: 8
prune: [[2, 4], [4, 2], [8, 1]]
constrained_layers: 32
constrained_prune: [[10, 4], [18, 2]]

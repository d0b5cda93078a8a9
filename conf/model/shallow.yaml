defaults:
  - default
  - _self_

layers: 5
branches: 4
prune: [[1, 2], [2, 1]]
constrained_layers: 14
constrained_prune: [[6, 2]]

defaults:
  - default
  - _self_

layers: 20
branches: 8
prune: [[3, 3], [6, 2], [9, 1]]
constrained_layers: 36
constrained_prune: [[12, 4], [20, 2]]

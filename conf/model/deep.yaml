defaults:
  - default
  - _self_

layers: 20
constrained_layers: 32
constrained_prune: [[10, 4], [18, 2]]

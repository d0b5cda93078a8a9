defaults:
  - default
  - _self_

layers: 5
most_layers: 200
branches: 8
memory: 6

defaults:
  - default
  - _self_

layers: 20

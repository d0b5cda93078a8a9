defaults:
  - both
  - _self_

imitation_share: 0.0

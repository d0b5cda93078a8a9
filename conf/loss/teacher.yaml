defaults:
  - both
  - _self_

imitation_share: 1.0

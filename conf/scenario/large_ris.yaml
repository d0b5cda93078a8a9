defaults:
  - paper
  - _self_

M: 400

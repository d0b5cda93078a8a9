# Examples:
#   unfold generate output=channels.npz
#   unfold generate output=channels.mat draws=1000 scenario.M=64 teacher=exact
defaults:
  - _self_
  - cache
  - scenario: paper
  - teacher: none

output: null  # a .npz or .mat file
draws: 100
seed: 0
chunk: null  # instances drawn at a time
mat_version: null  # 5, 7 or 7.3

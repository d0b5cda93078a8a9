# Examples:
#   unfold generate output=channels.npz
#   unfold generate output=channels.mat draws=1000 scenario.M=64 teacher=exact
#   unfold generate output=slots.npz draws=40 correlation=0.99
defaults:
  - _self_
  - cache
  - formulation
  - scenario: paper
  - teacher: none

output: null  # a .npz or .mat file
draws: 100
seed: 0
correlation: null  # makes the draws the slots of one trajectory, with this much fading in common
doppler_hz: null  # or the correlation of this Doppler shift
slot_seconds: null  # over a slot of this length
chunk: null  # instances drawn at a time
mat_version: null  # 5, 7 or 7.3

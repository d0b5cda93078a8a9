# The users reach the BS through the RIS alone.
defaults:
  - paper
  - _self_

direct_blockage_dB: 60.0

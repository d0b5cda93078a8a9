# The paper's scene in the other direction: the BS's Nt antennas serve the users with P_BS.
defaults:
  - paper
  - _self_

link: downlink
Gamma_r_dB: null

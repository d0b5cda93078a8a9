# Examples:
#   unfold figures
#   unfold figures draws=256
#   unfold figures style.width=7.16 style.font_size=9
# A second call goes on where the first stopped, and a new style solves nothing again.
defaults:
  - _self_
  - cache
  - hard
  - style
  - scenario: paper

output: runs/figures
only: null  # some of [layout,convergence,M,si,radar_floor,min_rate,phase_bits,csi_nmse,scenarios]
draws: 32  # per point
outage_draws: 2000  # per point of the csi_nmse figures
seed: 0
model_file: unfolded
layer: null  # the class of a model's custom layer
outage: 0.05
grids:
  convergence_M: [50, 100, 150]
  M: [25, 50, 100, 150, 200]
  si_dB: [-120, -110, -100, -90, -80]
  Gamma_r_dB: [0, 5, 10, 15, 20, 24]
  min_rate: [0, 0.5, 1, 1.5, 2, 2.25, 2.5]
  phase_bits: [1, 2, 3]
  csi_nmse_dB: [-35, -30, -25, -20]

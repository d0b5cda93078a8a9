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
# Some of [layout,convergence,M,si,radar_floor,min_rate,phase_bits,csi_nmse,scenarios,sensing,
# hidden_target,beams,speed]; null is all. Keep the machine idle for speed, which times the methods.
only: null
draws: 32  # per point
outage_draws: 2000  # per point of the csi_nmse figures
seed: 0
model_file: unfolded
layer: null  # the class of a model's custom layer
outage: 0.05
false_alarm: 0.001  # rate at which the detection probability is given
carrier_hz: 3.5e9  # turns the users' speed into a Doppler shift
crowded_scenario: crowded  # the named scenario of the beampatterns
hidden_scenario: hidden_target
beam_scenarios: [three_targets, crowded, six_targets]  # where more beams than one are tried
grids:
  convergence_M: [50, 100, 150]
  M: [25, 50, 100, 150, 200]
  si_dB: [-120, -110, -100, -90, -80]
  Gamma_r_dB: [0, 5, 10, 15, 20, 24]
  hidden_Gamma_r_dB: [-15, -10, -5, 0, 5, 10, 12]
  speed: [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]  # m/s
  min_rate: [0, 0.5, 1, 1.5, 2, 2.25, 2.5]
  phase_bits: [1, 2, 3]
  csi_nmse_dB: [-35, -30, -25, -20]

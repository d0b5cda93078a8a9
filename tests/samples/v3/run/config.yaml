format_version: 3
output: run
resume: null
init: null
mixture: null
seed: 0
device: cpu
input: null
names: {}
users_as_rows: false
instance_axis: null
users: null
complex_axis: null
convention: null
cells: null
P_BS: null
P_BS_dBm: null
P_U: null
P_U_dBm: null
noise_power: null
noise_power_dBm: null
Gamma_r: null
Gamma_r_dB: null
rcs: null
rcs_dB: null
weights: null
min_rate: null
phase_bits: null
csi_nmse: null
csi_nmse_dB: null
scatter_rcs: null
scatter_rcs_dB: null
scatter_Gamma: null
scatter_Gamma_dB: null
cache:
  folder: data/teacher
  threads: null
  shard: null
  shards: 1
scenario:
  M: 4
  K: 4
  Nt: 4
  Nr: 4
  bs_position:
  - 0.0
  - 0.0
  - 4.5
  ris_position:
  - 0.0
  - -100.0
  - 2.5
  target_position:
  - 0.0
  - 6.0
  - 12.5
  target_blockage_dB: 0.0
  scatter_positions: []
  scatter_rcs: 1.0
  scatter_Gamma_dB: null
  scatter_blockage_dB: 0.0
  position_spread: 0.0
  ris_echo: false
  user_places: null
  user_box: null
  user_radius: 10.0
  user_height: 1.5
  array_axis:
  - 0.0
  - 1.0
  - 0.0
  ris_axis: null
  bs_rows: 1
  ris_rows: 1
  row_axis:
  - 0.0
  - 0.0
  - 1.0
  element_spacing: 0.5
  reference_gain_dB: -30.0
  exponent_bs_user: 3.6
  exponent_bs_ris: 2.7
  exponent_ris_user: 2.4
  exponent_bs_target: 2.2
  exponent_ris_target: 2.2
  direct_blockage_dB: 0.0
  bs_ris_gain_dB: 0.0
  ris_user_gain_dB: 0.0
  user_correlation: 0.0
  target_alignment: 0.0
  rayleigh_target: false
  rician_bs_ris_dB: 4.0
  rician_si_dB: 5.0
  rician_users_dB: null
  si_dB: -110.0
  si_los_phase_step: 0.0
  P_BS_dBm: 30.0
  P_U_dBm: 20.0
  noise_power_dBm: -90.0
  Gamma_r_dB: 5.0
  rcs: 1.0
  weights: 1.0
  min_rate: 0.0
  phase_bits: 0
  csi_nmse: 0.0
model:
  layers: 2
  most_layers: 6
  branches: null
  prune: null
  memory: 12
  dual: true
  layer: unfold.network.layer.CurvatureLayer
  constrained_layers: 24
  constrained_prune:
  - - 12
    - 2
loss:
  imitation_share: 0.0
  teacher_instances: 192
  work_cost: 0.002
  focus_share: 0.0
  focus_work_cost: 0.006
  earlier_layers: 0.2
optimizer:
  lr: 0.02
  warmup_share: 0.1
  clip: 0.02
  gradient: null
  noise: 0.2
  layer_clip: 1.0
  learn:
  - '*'
  freeze: []
trainer:
  steps: 2
  batch_size: 4
  most_branches: 8
  validate_every: 50
  validation_instances: 4
  most_skipped: 20
  threads: 1
  devices: 1
  nodes: 1
teacher:
  method: none
  options: {}

format_version: 1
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
P_BS: null
P_BS_dBm: null
P_U: null
P_U_dBm: null
noise_power: null
noise_power_dBm: null
Gamma_r: null
Gamma_r_dB: null
rcs: null
weights: null
min_rate: null
phase_bits: null
csi_nmse: null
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
  user_radius: 10.0
  user_height: 1.5
  array_axis:
  - 0.0
  - 1.0
  - 0.0
  element_spacing: 0.5
  reference_gain_dB: -30.0
  exponent_bs_user: 3.6
  exponent_bs_ris: 2.7
  exponent_ris_user: 2.4
  exponent_bs_target: 2.2
  direct_blockage_dB: 0.0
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
  branches: 4
  prune:
  - - 3
    - 2
  - - 5
    - 1
  constrained_layers: 2
  constrained_prune:
  - - 12
    - 2
  dual: true
  layer: unfold.network.layer.PddLayer
loss:
  imitation_share: 0.0
  teacher_instances: 192
  earlier_layers: 0.2
optimizer:
  lr: 0.02
  warmup_share: 0.1
  clip: 0.02
  layer_clip: 1.0
  learn:
  - '*'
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

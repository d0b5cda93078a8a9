input: null  # channels in a .npz or .mat file
names: {}  # the file's own variable names, as in names.G_t=F
users_as_rows: false  # true if h_BU is K×Nr and h_RU is K×M
instance_axis: null  # first (the default for .npz) or last (for .mat)
# Each limit that is set replaces the file's or the scenario's. Give one form of each.
P_BS: null  # W
P_BS_dBm: null
P_U: null  # W; one value, or one per user as in [0.1,0.2]
P_U_dBm: null
noise_power: null  # W
noise_power_dBm: null
Gamma_r: null  # radar SINR floor; 0 is communication only
Gamma_r_dB: null
rcs: null  # mean squared radar cross section
weights: null  # of the users in the sum rate
min_rate: null  # bit/s/Hz that each user must get
phase_bits: null  # 0 is continuous
csi_nmse: null  # channel estimation error, linear: 0.01 is -20 dB

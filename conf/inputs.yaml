input: null  # channels: a .npz, .mat, HDF5 or PyTorch file, or a folder of .npy files
link: null  # uplink (the default), or downlink: H_d, H_r and G, solved for precoders
names: {}  # the file's own variable names, as in names.G_t=F or H{1}; names.h_BU=null for none
axes: {}  # the order of an array's axes, with n for the draws, as in "axes.cascade=M Nt K n"
users_as_rows: false  # true if h_BU is K×Nr and h_RU is K×M
instance_axis: null  # first (the default for .npz) or last (for .mat)
users: null  # their number, where the shapes leave it open; with 1, the user axis may be absent
complex_axis: null  # first or last: real and imaginary parts lie along it; none for real channels
convention: null  # paper (the default), as_applied, or downlink: an uplink stored as H_d + H_r Theta G
# With link=downlink, convention=hermitian has users as columns, for h_d^H + h_r^H Theta G.
cells: null  # users or draws: what cell arrays run over, where both would fit
reversed_axes: null  # true for plain HDF5 from MATLAB's h5write, false for that from h5py
rank_one: false  # true replaces a noisy cascade by its fit of rank one at each element
# Each limit that is set replaces the file's or the scenario's. Give one form of each.
# A value may carry its unit, as in P_U=20dBm or P_U=100mW.
P_BS: null  # W
P_BS_dBm: null
P_U: null  # W; one value, or one per user as in [0.1,0.2]
P_U_dBm: null
P_total: null  # W; a limit on the sum of the users' powers, beside P_U or in its place
P_total_dBm: null
noise_power: null  # W
noise_power_dBm: null
Gamma_r: null  # radar SINR floor; 0 is communication only
Gamma_r_dB: null
rcs: null  # mean squared radar cross section
rcs_dB: null
weights: null  # of the users in the sum rate
min_rate: null  # bit/s/Hz that each user must get
phase_bits: null  # 0 is continuous
csi_nmse: null  # channel estimation error, linear: 0.01 is -20 dB
csi_nmse_dB: null
scatter_rcs: null  # of the further reflectors; one value, or one each
scatter_rcs_dB: null
scatter_Gamma: null  # their SINR floors; 0 is clutter
scatter_Gamma_dB: null

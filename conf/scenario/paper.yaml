link: uplink  # or downlink, from the Nt antennas and without a radar
M: 100  # RIS elements
K: 4  # users
Nt: 4  # transmit antennas
Nr: 4  # receive antennas
bs_position: [0.0, 0.0, 4.5]  # m
ris_position: [0.0, -100.0, 2.5]
target_position: [0.0, 6.0, 12.5]
target_blockage_dB: 0.0  # extra loss on each of its two direct hops
scatter_positions: []  # more reflectors, as in [[5,2,3],[-4,7,6]]
scatter_rcs: 1.0  # one value, or one per scatterer; so too the next two
scatter_Gamma_dB: null  # its own SINR floor; null is clutter
scatter_blockage_dB: 0.0
position_spread: 0.0  # m; each draw moves every reflector by up to this along each axis
ris_echo: false  # true gives every reflector a line of sight to the RIS
user_places: null  # K points [x,y,z], in place of the half disc
user_box: null  # or two corners of a box in which they are uniform
user_radius: 10.0  # m; users are uniform on a half disc around the RIS
user_height: 1.5
array_axis: [0.0, 1.0, 0.0]  # every array is a line along this axis
ris_axis: null  # or the RIS has its own
bs_rows: 1  # above 1, a planar array with this many such lines
ris_rows: 1
row_axis: [0.0, 0.0, 1.0]  # along which the rows are stacked
element_spacing: 0.5  # wavelengths
reference_gain_dB: -30.0  # path gain at 1 m
exponent_bs_user: 3.6
exponent_bs_ris: 2.7
exponent_ris_user: 2.4
exponent_bs_target: 2.2
exponent_ris_target: 2.2
direct_blockage_dB: 0.0  # extra loss from the users to the BS
bs_ris_gain_dB: 0.0  # extra gain between the BS and the RIS
ris_user_gain_dB: 0.0  # extra gain from the users to the RIS
user_correlation: 0.0  # share of each user's channel that is the first user's
target_alignment: 0.0  # share of the users' direct fading that comes from the target's direction
rayleigh_target: false  # true makes h_T and h_R i.i.d. Rayleigh, in place of line of sight
rician_bs_ris_dB: 4.0  # null is Rayleigh, here and below
rician_si_dB: 5.0
rician_users_dB: null
rayleigh_direct: false  # true keeps the users' direct links Rayleigh, whatever their factor
si_dB: -110.0  # gain of the self-interference
si_los_phase_step: 0.0  # radians per antenna in its line-of-sight part
P_BS_dBm: 30.0
P_U_dBm: 20.0  # one value, or one per user; null leaves only P_total_dBm
P_total_dBm: null  # a limit on the sum of the users' powers
noise_power_dBm: -90.0
Gamma_r_dB: 5.0  # radar SINR floor; null is communication only
rcs: 1.0
weights: 1.0
min_rate: null  # bit/s/Hz; null is 0, or a formulation's own default
phase_bits: 0
csi_nmse: 0.0

# Needs the raytracing extra. Examples:
#   unfold trace output=canyon.npz
#   unfold trace output=site.mat scene=site.xml "users=[[10,2,1.5],[14,-3,1.5]]"
defaults:
  - _self_

output: null  # a .npz or .mat file
mat_version: null  # 5, 7 or 7.3
scene: simple_street_canyon  # one of Sionna's scenes, or a Mitsuba .xml file
frequency: 3.5e9  # Hz
bs_position: [-35.0, 0.0, 10.0]  # m
bs_azimuth: 0.0  # degrees from the x axis that the array faces
bs_rows: 1  # above 1, a planar array
ris_position: [20.0, 7.0, 4.0]
ris_azimuth: -90.0  # the surface reflects on this side only
ris_shape: [10, 10]  # rows, columns
target_position: [-22.0, 4.0, 16.0]
target_area: 1.0  # radar cross section, m²
scatter_positions: []  # more reflectors, as in [[-20,-3,12],[-15,5,2]]
scatter_area: 1.0  # m²; one value, or one per scatterer
scatter_Gamma_dB: null  # the same for their SINR floors; null is clutter
ris_echo: false  # true also traces from the RIS to each reflector
users: null  # [[x,y,z],...], or one such list per instance; null draws K in user_box
user_box: [[15.0, -3.0, 1.5], [28.0, 5.0, 1.5]]  # two corners
draws: 32
seed: 0
K: 4
Nt: 4
Nr: 4
max_depth: 3  # interactions per ray
rays: 200000  # shot for each position
direct_blockage_dB: 20.0  # extra loss from the users to the BS
si_dB: -110.0  # the self-interference is Rician, not traced
rician_si_dB: 5.0
P_BS_dBm: 30.0
P_U_dBm: 20.0
noise_power_dBm: -90.0
Gamma_r_dB: 5.0  # null is communication only

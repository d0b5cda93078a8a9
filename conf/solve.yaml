# Examples:
#   unfold solve input=channels.mat output=design.mat
#   unfold solve input=channels.npz output=design.npz method=search options.starts=48
#   unfold solve input=raw.mat output=design.mat names.G_t=F P_BS_dBm=30 min_rate=1
#   unfold solve input=channels.mat output=precoders.mat link=downlink
defaults:
  - _self_
  - inputs
  - formulation

output: null  # the designs, as a .npz or .mat file
method: unfolded  # or unfolded_fast, wmmse_pdd, gnn, exact, exact_cvxpy, search, random_ris, no_ris
# For a downlink, wmmse and zero_forcing are methods too.
model_file: null  # a run's folder or a model file; null is the shipped model
layer: null  # the class of a model's custom layer
device: null  # a PyTorch device, such as cuda; null is the compiled kernel
threads: null  # null is all cores
outage: 0.05  # probability that each floor is missed, with csi_nmse or pilots
min_rate_outage: null  # another one for each min_rate; null is outage
options: {}  # of the method, as in options.iterations=50
sequence: false  # true takes the instances as slots in time, each started from the last one's design
chunk: null  # instances solved at a time
mat_version: null  # 5, 7 or 7.3

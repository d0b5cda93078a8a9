# Examples:
#   unfold evaluate
#   unfold evaluate "model=[unfolded,runs/my-run]" scenario=strong_si
#   unfold evaluate input=channels.mat
#   unfold evaluate "sweep.M=[16,64,256]"
#   unfold evaluate scenario=downlink
#   unfold evaluate csi_nmse=0.01
#   unfold evaluate scenario=pilots pilots.patterns=5
defaults:
  - _self_
  - inputs
  - formulation
  - pilots
  - cache
  - style
  - scenario: paper

model_file: null  # a model or a list; null is the newest under runs/, else the shipped one
labels: null  # a name for each model in tables and figures; null is the end of its path
layer: null  # the class of a model's custom layer
device: null  # a PyTorch device, such as cuda; null is the compiled kernel
output: null  # the report's folder; null makes a new one under runs/
draws: 128  # test instances; from a file, at most this many
seed: 0
timed_draws: 16
baselines: null  # a list of methods; null is [exact, search, random_ris, no_ris], with wmmse_pdd and
# gnn in the paper's setting, [wmmse, zero_forcing, search, random_ris, no_ris] for a downlink, and
# [unfolded, search] for a formulation
budgets: true  # also run the variants that only the figures and results.json show
false_alarm: 0.001  # rate at which the detection probability is given
outage: 0.05  # probability that each floor is missed, with csi_nmse or pilots
min_rate_outage: null  # another one for each min_rate; null is outage
sweep: {}  # lists of values for scenario settings or limits, each swept on its own

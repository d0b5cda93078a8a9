# Examples:
#   unfold train
#   unfold train experiment=smoke
#   unfold train model=wmmse_pdd depth=4 scenario.M=64
#   unfold train formulation=downlink_sum_rate layer=unfold.nn.GradientWmmse depth=4
#   unfold train scenario=pilots pilots.patterns=5
#   unfold train experiment=finetune input=channels.mat
#   unfold train resume=runs/my-run
#   unfold train -m optimizer.lr=0.01,0.02 hydra/launcher=joblib
defaults:
  - _self_
  - inputs
  - formulation
  - pilots
  - cache
  - scenario: paper
  - loss: both
  - optimizer: adam
  - trainer: default
  - teacher: exact
  - model: default
  - experiment: null

output: null  # the run's folder; null makes a new one under runs/
resume: null  # the folder of a run to continue
layer: null  # the class of an Iteration or a layer; it sets model.layer, at a fixed depth
depth: null  # a fixed number of layers; it sets both model.layers and model.most_layers
init: null  # a model to fine-tune: a shipped one by name, a run's folder or a file
mixture: null  # train on random scenarios: all, or plain to leave out the hard ones
seed: 0
device: cpu  # a PyTorch device, such as cuda

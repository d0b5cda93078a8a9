# @package _global_
# The black-box baseline, a graph neural network.
# Set model.layer to train another module from Channels to a Design.
defaults:
  - default@model
  - _self_
  - override /optimizer: black_box

model:
  layer: unfold.nn.Gnn
  layers: 1
  most_layers: 1

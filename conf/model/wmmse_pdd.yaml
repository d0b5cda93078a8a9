# The paper's Algorithm 2 as layers: one start, and a fixed depth.
defaults:
  - default
  - _self_

layer: unfold.nn.PddLayer
most_layers: ${.layers}

# Two stacks of fixed depth, of the layer that takes first-order steps block by block.
defaults:
  - default
  - _self_

layer: unfold.network.layer.PddLayer
branches: 4
prune: [[3, 2], [5, 1]]

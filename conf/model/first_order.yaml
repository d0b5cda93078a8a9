# Two stacks of fixed depth, of the layer that takes first-order steps block by block.
defaults:
  - default
  - _self_

layer: unfold.nn.first_order.layer.FirstOrderLayer

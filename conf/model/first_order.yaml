# Layers of first-order block updates, at a fixed depth. Constrained instances get a deeper stack.
defaults:
  - default
  - _self_

layer: unfold.nn.first_order.layer.FirstOrderLayer

# Layers of first-order block updates, at a fixed depth. Constrained instances get a deeper stack.
defaults:
  - default
  - _self_

layer: unfold.nn.first_order.layer.FirstOrderLayer
constrained_layers: 24  # the depth for min_rate, phase_bits or a tight radar floor
constrained_prune: [[12, 2]]  # prune for those instances

layers: 8
branches: 4  # choices of whom to serve that start side by side
prune: [[3, 2], [5, 1]]  # [after this many layers, keep this many branches]
constrained_layers: 24  # the stack for min_rate, phase_bits and tight radar floors
constrained_prune: [[12, 2]]
dual: true  # false removes the PDD dual variable
layer: unfold.network.layer.PddLayer  # or your own class

layers: 8  # with steps of their own; later layers share theirs
most_layers: 500  # an instance that has not settled by then stops
branches: null  # the most starts that an instance may open; null is 32, and 1 for wmmse_pdd
prune: null  # pairs [after this many layers, keep at most this many branches]
rounds: 0  # further runs from variations of the best design, where that is in doubt
memory: 12  # past steps that shape the curvature
break_symmetry: true  # shakes the first start too; without, real channels end on a saddle
dual: true  # false removes PDD's dual variables
layer: unfold.nn.CurvatureLayer  # or your own class
constrained_layers: 24  # first_order only: its stack for min_rate, phase_bits and tight radar floors
constrained_prune: [[12, 2]]  # first_order only

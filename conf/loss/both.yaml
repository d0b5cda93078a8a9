imitation_share: 0.2  # share of the steps that imitate the teacher; the rest maximise the rate
teacher_instances: 48  # how many the teacher solves, rounded up to whole batches; this is slow
# With optimizer.gradient=evolution, the loss is
#   (share of the rate lost) + work_cost * ln(1 + work / 12) + layer_cost * work,
# where work is the number of layers that an instance runs, summed over its starts.
work_cost: 0.002  # a higher cost trains a faster model with a slightly lower rate
layer_cost: 0.0  # mainly shortens the longest runs
focus_share: 0.0  # with a mixture: share of the steps that draw from the scenario instead
focus_work_cost: 0.006  # work_cost in those focus steps
downlink_share: 0.0  # share of the focus steps that use the scenario's channels as a downlink
downlink_work_cost: 0.005  # work_cost in those downlink steps
sweep_share: 0.0  # with a mixture: share of the other steps that draw from the paper's sweeps
sweep_work_cost: 0.005  # work_cost in those steps
constrained_work_cost: 0.002  # the same in the half of them with minimum rates or few-bit phases
judged_batches: 0  # batches on which the default network finally learns where more work pays
earlier_layers: 0.2  # autograd: weight of the mean loss over the last two thirds of the layers

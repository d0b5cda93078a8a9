imitation_share: 0.2  # of the steps imitate the teacher; the rest maximise the rate
teacher_instances: 48  # rounded up to whole batches; the teacher takes most of a default run
work_cost: 0.002  # evolution: share of the rate that e times fewer layers are worth
layer_cost: 0.0  # evolution: share of the rate that each layer costs too, which curbs the longest
focus_share: 0.0  # with a mixture: share of the steps that take the scenario instead
focus_work_cost: 0.006  # work_cost in those steps
downlink_share: 0.0  # share of those steps that take the scenario's channels as a downlink
downlink_work_cost: 0.005  # work_cost in these
earlier_layers: 0.2  # autograd: weight of the loss before the last layer

steps: 300  # updates of the weights
batch_size: 48  # instances per step and process
most_branches: 8  # the most starts per instance in training, with autograd or a formulation
validate_every: 50  # steps between validations and checkpoints
validation_instances: 96  # rounded up to whole batches
most_skipped: 20  # the run stops after this many steps in a row with a NaN or infinite gradient
threads: 1  # per process; autograd's tensors are too small to gain from more
devices: 1  # processes per node; more than one train data-parallel (DDP)
nodes: 1  # machines in a cluster job

steps: 300
batch_size: 48  # per rank
most_branches: 8  # caps the branches while training, but for the kernel's evolution
validate_every: 50  # steps between validations and checkpoints
validation_instances: 96  # rounded up to whole batches
most_skipped: 20  # this many non-finite steps in a row stop the run
threads: 1  # per rank; autograd's tensors are too small to gain from more
devices: 1  # above 1, DDP with this many ranks per node
nodes: 1

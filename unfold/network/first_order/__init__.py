"""The first-order layer `PddLayer` and its two stacks, which run in PyTorch alone."""

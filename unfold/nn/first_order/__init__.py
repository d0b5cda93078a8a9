"""The first-order layer and its two stacks, which run the models of format version 1."""

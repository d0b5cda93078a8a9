"""Methods without learning: the paper's algorithm, the search, the baselines and the repair."""

"""Classical methods: the paper's Algorithm 2, multi-start search and baselines."""

"""Figures, trade-offs, the ablation and the benchmark: users of the library like any other."""

"""Experiments built on the library: the figures, the ablation, the families and the benchmark."""

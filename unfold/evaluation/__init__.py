"""Comparisons, figures, reports and benchmarks."""

"""Comparing methods on the same instances: timing, statistics, plots and the report."""

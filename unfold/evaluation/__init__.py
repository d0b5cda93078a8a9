"""Comparing methods on a problem: statistics, plots and the report."""

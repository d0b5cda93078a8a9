"""Numerical limits that the PyTorch functions and the compiled code share. It loads no PyTorch."""

TINY = 1e-30
MOST_ERROR = 1 - 1e-13  # the largest MMSE; it keeps the SINR of a silent stream above 0
LOWEST_POWER = -46.0  # the least ln(power / budget)
LEAST_RESPONSE = 0.01  # the least ∂ ln SINR / ∂ ln p assumed for a target; clutter lowers it
AT_BUDGET = -1e-6  # the ln(power / budget) that counts as full, since steps are single precision
SPENT = 1 - 1e-5  # the part of the shared budget that counts as all of it

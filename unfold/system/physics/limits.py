"""Guards against dividing by 0, shared by the tensor functions and their compiled twins."""

TINY = 1e-30
MOST_ERROR = 1 - 1e-13  # keeps the SINR of a silent stream above 0
LOWEST_POWER = -46.0  # ln of a power in budgets
LEAST_RESPONSE = 0.01  # of a target's ln SINR to the ln of the probing power, which clutter lowers
AT_BUDGET = -1e-6  # ln of a power that counts as full; steps are single precision
SPENT = 1 - 1e-5  # the part of the shared budget that counts as all of it

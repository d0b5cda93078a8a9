"""The system model as differentiable tensor functions, in units of the noise and the budgets."""

"""The system model as differentiable tensor functions."""

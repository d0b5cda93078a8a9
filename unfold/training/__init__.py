"""Training: data, teacher sets, losses and the Lightning module."""

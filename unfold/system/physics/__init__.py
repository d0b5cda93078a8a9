"""The system model as differentiable PyTorch functions. `nn.kernel` is its compiled twin."""

"""The compiled twin of the PyTorch layer."""

"""The unfolded network: its layer, model files and compiled kernel."""

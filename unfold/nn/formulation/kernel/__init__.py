"""The compiled twin of `FormulationLayer` and of its branches, for one instance at a time."""

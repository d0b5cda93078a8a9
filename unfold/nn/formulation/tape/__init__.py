"""A formulation's function as a list of real instructions, which one compiled loop runs."""

"""Random statements whose optimum is known, and the sweep of a method over them."""

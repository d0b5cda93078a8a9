"""The system model: problems, their physics, solutions, and the float64 check of every design."""

"""Multi-start L-BFGS on the reduced problem, and its search over few-bit phases."""

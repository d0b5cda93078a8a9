"""Any algorithm, unfolded from one iteration for one instance."""

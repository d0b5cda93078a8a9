"""The paper's Algorithms 1 and 2, and their subproblems."""

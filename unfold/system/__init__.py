"""The system model: problems, solutions, scaling, SINRs and feasibility."""

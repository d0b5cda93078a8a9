"""Training a network: its data, the teacher's cache, losses, validation and checkpoints."""

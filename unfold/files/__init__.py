"""Problem files as users save them."""

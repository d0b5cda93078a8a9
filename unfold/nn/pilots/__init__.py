"""Designs from pilots: a learned prior, its posterior, and learned patterns."""

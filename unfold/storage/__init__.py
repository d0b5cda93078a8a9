"""Named arrays on disk: atomic writes and a reader for each format."""

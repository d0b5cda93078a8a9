"""Named arrays on disk, with a reader for each file format."""

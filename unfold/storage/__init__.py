"""Named arrays on disk: atomic writes and the .npz and .mat containers."""

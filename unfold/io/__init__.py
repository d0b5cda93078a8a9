"""Input and output: file formats, array layouts, typed numbers, Hydra settings and charts."""

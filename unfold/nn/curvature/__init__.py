"""`CurvatureLayer`, the layer of the default network, in PyTorch."""

"""The compiled twin of `CurvatureLayer` and of its stack."""

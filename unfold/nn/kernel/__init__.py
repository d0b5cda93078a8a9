"""The kernel: `CurvatureLayer` and its stack as compiled code, for speed."""

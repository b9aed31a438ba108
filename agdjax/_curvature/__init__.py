"""The curvature of f + h at a point, dense or matrix-free, and what follows from it: steps and derivatives."""

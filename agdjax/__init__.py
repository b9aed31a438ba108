"""Accelerated first-order and proximal solvers for JAX."""

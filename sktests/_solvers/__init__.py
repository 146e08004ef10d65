"""Least squares, absorbed effects, Newton steps and GMM, on arrays."""

"""Tests of restrictions on the errors' covariance matrix."""

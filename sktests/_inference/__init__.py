"""Null laws, quadratic forms, resampling and results; nothing here knows a model."""

"""Linear models with lags of y."""

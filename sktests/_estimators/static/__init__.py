"""Linear models without lags of y."""

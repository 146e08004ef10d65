"""All that a test may know about a fitted estimator."""

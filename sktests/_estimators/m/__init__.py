"""M-estimators that are found by iteration."""

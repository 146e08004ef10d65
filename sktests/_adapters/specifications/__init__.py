"""Models that are no estimators: formulas, and other libraries' fitted results."""

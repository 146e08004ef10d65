"""The library's own estimators."""

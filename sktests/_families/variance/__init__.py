"""Tests of whether the errors have one variance."""

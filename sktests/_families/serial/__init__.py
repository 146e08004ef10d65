"""Tests of correlation between the rows of a group."""

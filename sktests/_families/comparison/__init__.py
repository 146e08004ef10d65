"""Tests that compare a model with a less restricted one."""

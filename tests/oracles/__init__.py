"""Slow, literal second implementations that the library is checked against."""

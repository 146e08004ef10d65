"""The data and the tests of ``examples/calibration.py``."""

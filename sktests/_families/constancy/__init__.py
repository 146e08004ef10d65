"""Tests of whether one set of parameters fits every group."""

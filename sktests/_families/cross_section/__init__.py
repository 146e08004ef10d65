"""Tests of correlation between groups, and their mirror image for group effects."""

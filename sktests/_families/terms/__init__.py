"""Tests that add terms to the model, and ask whether they explain the errors."""

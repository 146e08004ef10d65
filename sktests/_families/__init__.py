"""The tests, by family. Each reads a model and says what should be zero."""

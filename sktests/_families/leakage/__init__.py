"""How much shuffled cross-validation flatters a model."""

"""The front door: from a model as people have it to its faults and their remedies."""

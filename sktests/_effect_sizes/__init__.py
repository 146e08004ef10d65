"""How much a fault matters: estimates free of units, with their clusters' influence."""

"""Ways to compose tests. Nothing here adds a statistic."""

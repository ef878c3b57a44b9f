"""Tables, edge lists and formulas as people write them, and results that stay data when opened."""

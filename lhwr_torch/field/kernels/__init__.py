"""How alike the coefficients of two nodes are expected to be."""

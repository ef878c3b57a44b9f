"""Model formulas, by the rules of R."""

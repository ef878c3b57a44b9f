"""Model formulas: from text and a table to the response and the columns of ``X``."""

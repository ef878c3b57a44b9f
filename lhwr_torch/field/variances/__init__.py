"""The choice of the variances, by likelihood."""

"""The posterior, given the variances."""

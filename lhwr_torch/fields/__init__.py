"""The coefficients as random fields over the locations."""

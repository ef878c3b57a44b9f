"""The field estimator: coefficients that are Gaussian random fields."""

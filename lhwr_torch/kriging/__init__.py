"""The field estimator: the posterior mean of random coefficient fields."""

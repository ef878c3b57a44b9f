"""The likelihood objective: the link model, its maximisation, and the Laplace covariance."""

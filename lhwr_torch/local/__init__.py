"""The paper's estimator: a weighted regression around each target."""

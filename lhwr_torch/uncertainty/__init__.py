"""The three parts of a coefficient's error: response noise, smoothing, and the learned locations."""

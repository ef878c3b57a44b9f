"""What a first stage hands to the regression: locations, their covariance, and a way to place new nodes."""

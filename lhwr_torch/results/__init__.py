"""What a fit found, whichever estimator made it: estimates, their errors, and the summary."""

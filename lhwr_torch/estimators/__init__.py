"""The ways to estimate the coefficients, behind one interface."""

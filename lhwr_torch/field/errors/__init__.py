"""The response, smoothing and representation errors of a field."""

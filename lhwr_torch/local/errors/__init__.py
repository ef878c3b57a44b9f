"""The response, smoothing and representation errors of a local fit."""

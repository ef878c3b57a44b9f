"""The user's input, checked once: rows, terms, responses, locations and settings."""

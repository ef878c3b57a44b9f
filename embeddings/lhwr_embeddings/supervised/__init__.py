"""Fine-tuning an embedding on the response."""

"""What a saved fit holds, in each version of the format."""

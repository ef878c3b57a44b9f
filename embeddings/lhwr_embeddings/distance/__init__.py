"""The distance objective: an embedding that keeps the path lengths of a tree."""

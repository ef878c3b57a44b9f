"""Graph files. ``_edges.py`` chooses the reader."""

"""Graphs in memory, of any library, as one edge list."""

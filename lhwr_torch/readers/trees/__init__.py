"""Newick and Nexus files. ``_trees.py`` chooses the reader."""

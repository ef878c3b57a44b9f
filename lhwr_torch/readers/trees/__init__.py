"""Newick and Nexus files."""

"""Stored files and run folders, for whoever reads or writes them. Imports neither torch nor veRL."""

"""The files of a run folder, for whoever reads or writes them. Imports neither torch nor veRL."""

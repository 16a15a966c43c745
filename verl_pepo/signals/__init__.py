"""One file a signal: which pass of the actor it needs, and how it reduces that pass to a number for each token."""

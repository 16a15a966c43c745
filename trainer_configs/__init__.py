"""Hydra configs: train.yaml, and the groups algorithm/, task/, model/ and hardware/."""

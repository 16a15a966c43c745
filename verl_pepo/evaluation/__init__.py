"""Sampling from a model, scoring replies, and exporting checkpoints. The command line is the public interface."""

"""Sampling from a model, scoring responses, and exporting checkpoints. The command line is the public interface."""

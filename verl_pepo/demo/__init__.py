"""The demo: a tiny model of a real architecture, a generated image task, and a run that shows it learn."""

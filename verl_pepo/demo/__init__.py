"""The demo: a tiny model of a real architecture, a generated picture task, and a run that shows it learn."""

"""Answer extraction and grading, shared by training and evaluation."""

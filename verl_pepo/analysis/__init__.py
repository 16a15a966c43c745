"""The token report, the training curves, and the pages of shaded responses that a run saves."""

"""The token report, the training curves, and the pages of shaded replies that a run saves."""

"""Four kinds of repeated work that the FSDP engine can skip, with the same log-probs, VS and gradients."""

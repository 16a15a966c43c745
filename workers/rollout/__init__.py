"""The `transformers` rollout: batched `generate` behind veRL's rollout interface, for machines without vLLM."""

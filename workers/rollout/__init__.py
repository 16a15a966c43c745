"""The `transformers` rollout: batched sampling behind veRL's rollout interface, for machines without vLLM."""

# The agent loop for a method that does not sample, and the column that holds its tokens.
GIVEN_RESPONSE = "given_response"
# The agent loop for a method that gives rollouts a view, and the column that holds the run's number of steps.
VIEWED = "pepo_viewed"

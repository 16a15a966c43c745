"""The `transformers` rollout: batched sampling behind veRL's rollout interface, for machines without vLLM."""

# The agent loop for a method that does not sample, and the column that holds its tokens.
GIVEN_RESPONSE = "given_response"
# The agent loop of a run with tools.
TOOL_LOOP = "pepo_tools"

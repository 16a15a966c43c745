"""The paper's instructions. They are experimental settings: keep them exact."""

THINK_THEN_ANSWER = (
    "First output the thinking process in <think> ... </think> tags "
    "and then output the final answer in <answer> ... </answer> tags."
)

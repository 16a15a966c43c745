"""Supervised fine-tuning on the true answer, the baseline of the paper's few-shot table."""

from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Signals


class Sft(Method):
    estimators = ("sft",)
    section = "sft"

    def response(self, answer: str, instruction: str) -> str:
        if instruction == "grounding":
            raise UserError("a true box is in the image's pixels, not in the model's frame. Use algorithm=grpo.")
        return {"none": answer, "boxed": rf"\boxed{{{answer}}}"}.get(instruction, f"<answer>{answer}</answer>")

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        return {"cross_entropy": -log_probs}

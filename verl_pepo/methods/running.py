"""Calls a method and checks what it returns. A fault is reported with the method's file, line and function."""

import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.methods.base import Method
from verl_pepo.methods.signals import Entropy, MaskedLogProbs, Signal, Signals, Similarity, Step


@dataclass(frozen=True)
class Credit:
    """[B, T] each, and 0 outside the mask."""

    weights: Tensor
    advantages: Tensor


@dataclass
class Checked:
    method: Method
    source: str  # its file, or the name of a built-in one

    @cached_property
    def signals(self) -> dict[type, Any]:
        """Those that it asks for, by their kind."""
        known = ", ".join(f"{kind.__name__}()" for kind in get_args(Signal))
        with blaming(self.source, "signals()"):
            asked = self.method.signals()
            if isinstance(asked, str) or not isinstance(asked, Sequence):
                raise UserError(f"it returned {asked!r}. Return a list of any of {known}.")
            for signal in asked:
                if type(signal) not in get_args(Signal):
                    raise UserError(
                        f"{signal!r} is an unknown signal. The signals are {known}, from verl_pepo.methods."
                    )
            if len(by_kind := {type(signal): signal for signal in asked}) < len(asked):
                raise UserError("it asks for one kind of signal twice. Keep one.")
        return by_kind

    @property
    def samples(self) -> bool:
        """Whether the responses come from the rollout."""
        return not self.method.overrides("response")

    @property
    def changes_update(self) -> bool:
        return self.method.weighs_tokens or self.method.overrides("loss")

    @property
    def gives_advantages(self) -> bool:
        """Whether the update's advantages differ from GRPO's."""
        return self.method.weighs_tokens or not self.samples

    def layers(self, n_layers: int) -> range:
        with blaming(self.source, "its layers"):
            return self.signals[Similarity].layers(n_layers)

    @torch.no_grad()
    def credit(self, step: Step) -> Credit:
        with blaming(self.source, "weights()"):
            weights = _per_token(self.method.weights(step), step.mask)
        return Credit(weights, self._advantages(step, weights))

    @torch.no_grad()
    def factors(self, step: Step, credit: Credit) -> Tensor:
        """[B, T]: each token's advantage over its response's. Where that is 0, what it would be for one of 1."""
        own = step.advantages.unsqueeze(1)
        for_one = self._advantages(replace(step, advantages=torch.ones_like(step.advantages)), credit.weights)
        return (credit.advantages / own).where(own != 0, for_one)

    def metrics(self, step: Step, credit: Credit) -> dict[str, float]:
        with blaming(self.source, "metrics()"):
            return {name: float(value) for name, value in _named(self.method.metrics(step, credit.weights))}

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        # An overflow in the model is not the method's fault, and the optimizer skips that update.
        judged = bool(log_probs[signals.mask].isfinite().all())
        # Without this, a 0 / 0 outside the mask would reach the gradient.
        log_probs = log_probs.where(signals.mask, log_probs.detach())
        with blaming(self.source, "loss()"):
            terms = _named(self.method.loss(log_probs, signals))
            return {name: _per_token(term, signals.mask, f"the term {name!r}", judged) for name, term in terms}

    def response(self, answer: str, instruction: str) -> str:
        with blaming(self.source, "response()"):
            if not isinstance(text := self.method.response(answer, instruction), str):
                raise UserError(f"it returned {type(text).__name__}, not text.")
        return text

    def rehearse(self) -> None:
        """Runs the method on made-up numbers, so that most faults show before a model is loaded."""
        if not (self.changes_update or self.samples):
            raise UserError(f"{self.source} gives responses and has no loss(), so it would train nothing. Add one.")
        step = _made_up_step(self.signals.values())
        self.metrics(step, self.credit(step))
        log_probs = step.old_log_probs.clone().requires_grad_()  # as in a step's first update
        terms = self.loss(log_probs, Signals(step.mask, step.has_picture, step.old_log_probs, step.answers))
        with blaming(self.source, "loss()"):
            trained = {name: term for name, term in terms.items() if term.requires_grad}
            if terms and not trained:
                raise UserError("no term has a gradient. Compute one from `log_probs`.")
            for name, term in trained.items():
                if not torch.autograd.grad(term.sum(), log_probs, retain_graph=True)[0].isfinite().all():
                    raise UserError(f"the gradient of the term {name!r} is NaN or infinite.")

    def _advantages(self, step: Step, weights: Tensor) -> Tensor:
        with blaming(self.source, "advantages()"):
            return _per_token(self.method.advantages(step, weights), step.mask)


@contextmanager
def blaming(source: str, doing: str) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # the user's own code
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if Path(frame.filename).name == Path(source).name]
        fault = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {str(error).rstrip('.')}."
        raise UserError(f"{source}{''.join(lines[-1:])}, in {doing}: {' '.join(fault.split())}") from error


def _made_up_step(signals: Iterable[Signal]) -> Step:
    """Two groups, with a response of one token and one that is masked throughout. The second has no image."""
    mask, has_picture = torch.arange(7) < torch.tensor([[7], [1], [0], [4], [5]]), torch.arange(5) < 3
    old, masked, similarity, entropy = torch.rand(4, *mask.shape, generator=torch.Generator().manual_seed(0)) * mask
    answers = {
        Entropy: entropy,
        Similarity: similarity * has_picture.unsqueeze(1),
        MaskedLogProbs: -masked.where(has_picture.unsqueeze(1), old),
    }
    rewards = torch.tensor([1.0, 0.0, 0.5, 0.0, 1.0])
    asked: dict[type, Tensor] = {type(signal): answers[type(signal)] for signal in signals}
    return Step(mask, has_picture, -old, asked, (~has_picture).long(), rewards, 2 * rewards - 1, number=1, total=2)


def _named(values: Any) -> Any:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise UserError(f"it returned {type(values).__name__}. Return a dict from names to values.")
    return values.items()


def _per_token(values: Any, mask: Tensor, what: str = "the result", finite: bool = True) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != mask.shape:
        found = f"has the shape {list(values.shape)}" if isinstance(values, Tensor) else f"is {type(values).__name__}"
        raise UserError(f"{what} {found}. It must be a tensor of the mask's shape, [B, T] = {list(mask.shape)}.")
    values = values.float().where(mask, 0)
    if finite and (count := int((~values.isfinite()).sum())):
        raise UserError(
            f"{what} is NaN or infinite for {count} of {int(mask.sum())} tokens. A response may have one token, a "
            "constant signal or no image."
        )
    return values

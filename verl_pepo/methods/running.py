"""Calls a method and checks what it returns. A fault is reported with the method's file, line and function."""

import traceback
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import ResponseStep, Signals, Step
from verl_pepo.signals.base import Signal
from verl_pepo.signals.views import View


@dataclass(frozen=True)
class Credit:
    """[B, T] each, and 0 outside the mask."""

    weights: Tensor
    advantages: Tensor


@dataclass(frozen=True)
class Pass:
    """One forward pass of the actor without gradient."""

    view: View | None
    signals: Mapping[str, Signal]  # by their columns in veRL's batch


@dataclass
class Checked:
    method: Method
    source: str  # its file, or the name of a built-in one
    is_users: bool = False

    @cached_property
    def columns(self) -> dict[Signal, str]:
        """The signals that the method asks for, each with its column in veRL's batch."""
        with error_context(self.source, "signals()"):
            asked = self.method.signals()
            if isinstance(asked, str) or not isinstance(asked, Sequence):
                raise UserError(f"it returned {asked!r}. Return a list of signals, such as [Entropy()].")
            for signal in asked:
                if not isinstance(signal, Signal):
                    raise UserError(
                        f"{signal!r} is an unknown signal. Give one from verl_pepo.methods, such as Entropy(), or "
                        "derive your own from Signal."
                    )
            columns, counts = {}, Counter[str]()
            for signal in dict.fromkeys(asked):
                earlier = counts[signal.column]
                columns[signal] = f"{signal.column}_{earlier}" if earlier else signal.column
                counts[signal.column] += 1
        return columns

    @property
    def views(self) -> list[View]:
        """The views of the signals, each of which costs a pass."""
        return list(dict.fromkeys(signal.view for signal in self.columns if signal.view))

    @property
    def passes(self) -> list[Pass]:
        """The pass with the clean images, and then one for each view."""
        return [
            Pass(view, {column: signal for signal, column in self.columns.items() if signal.view == view})
            for view in (None, *self.views)
        ]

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

    def check_layers(self, n_layers: int) -> None:
        with error_context(self.source, "its layers"):
            for signal in self.columns:
                signal.layers(n_layers)

    @torch.no_grad()
    def credit(self, step: ResponseStep) -> Credit:
        """Calls the method's `weights` and `advantages`, with no more than their scope allows them to read."""
        if self.method.weights_scope == "step":
            return self._credit(step)
        # The built-in methods keep their rows apart, as their tests show, and a whole batch is faster.
        return self._credit_apart(step) if self.is_users else self._credit(ResponseStep.part_of(step))

    @torch.no_grad()
    def factors(self, step: Step, credit: Credit) -> Tensor:
        """[B, T]: each token's advantage over its response's. Where that is 0, what it would be for one of 1."""
        whole = step.advantages.unsqueeze(1)
        for_one = self._advantages(replace(step, advantages=torch.ones_like(step.advantages)), credit.weights)
        return (credit.advantages / whole).where(whole != 0, for_one)

    def metrics(self, step: Step, credit: Credit) -> dict[str, float]:
        with error_context(self.source, "metrics()"):
            return {name: float(value) for name, value in _named(self.method.metrics(step, credit.weights))}

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        # An overflow in the model is not the method's fault, and the optimizer skips that update.
        judged = bool(log_probs[signals.mask].isfinite().all())
        # Without this, a 0 / 0 outside the mask would reach the gradient.
        log_probs = log_probs.where(signals.mask, log_probs.detach())
        with error_context(self.source, "loss()"):
            terms = _named(self.method.loss(log_probs, signals))
            return {name: _per_token(term, signals.mask, f"the term {name!r}", judged) for name, term in terms}

    def response(self, answer: str, instruction: str) -> str:
        with error_context(self.source, "response()"):
            if not isinstance(text := self.method.response(answer, instruction), str):
                raise UserError(f"it returned {type(text).__name__}, not text.")
        return text

    def dry_run(self) -> None:
        """Runs the method on made-up numbers, so that most faults show before a model is loaded."""
        if not (self.changes_update or self.samples):
            raise UserError(f"{self.source} gives responses and has no loss(), so it would train nothing. Add one.")
        step = _made_up_step(self.columns)
        self.metrics(step, self.credit(step))
        self._check_scope(step)
        log_probs = step.old_log_probs.clone().requires_grad_()  # as in a step's first update
        terms = self.loss(log_probs, Signals.part_of(step))
        with error_context(self.source, "loss()"):
            trained = {name: term for name, term in terms.items() if term.requires_grad}
            if terms and not trained:
                raise UserError("no term has a gradient. Compute one from `log_probs`.")
            for name, term in trained.items():
                if not torch.autograd.grad(term.sum(), log_probs, retain_graph=True)[0].isfinite().all():
                    raise UserError(f"the gradient of the term {name!r} is NaN or infinite.")

    def _check_scope(self, step: Step) -> None:
        scope = self.method.weights_scope
        if scope not in ("step", "response"):
            raise UserError(f'{self.source} must have the weights_scope "step" or "response", not {scope!r}.')
        if scope == "response":
            together, apart = self._credit(ResponseStep.part_of(step)), self._credit_apart(step)
            if not torch.allclose(together.advantages, apart.advantages, atol=1e-5):
                raise UserError(
                    f'{self.source} has weights_scope = "response", but its weights change with the other responses. '
                    'Set it to "step".'
                )

    def _credit_apart(self, step: ResponseStep) -> Credit:
        credits = [self._credit(ResponseStep.part_of(step, slice(row, row + 1))) for row in range(len(step.mask))]
        return Credit(torch.cat([each.weights for each in credits]), torch.cat([each.advantages for each in credits]))

    def _credit(self, step: Any) -> Credit:
        with error_context(self.source, "weights()"):
            weights = _per_token(self.method.weights(step), step.mask)
        return Credit(weights, self._advantages(step, weights))

    def _advantages(self, step: Step, weights: Tensor) -> Tensor:
        with error_context(self.source, "advantages()"):
            return _per_token(self.method.advantages(step, weights), step.mask)


@contextmanager
def error_context(source: str, doing: str) -> Iterator[None]:
    """Turns an exception in a user's code into a message with its file, its line and what it was doing."""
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
    """Returns two groups, with a response of one token and one that is masked throughout. The second has no image."""
    mask, has_picture = torch.arange(7) < torch.tensor([[7], [1], [0], [4], [5]]), torch.arange(5) < 3
    stream = torch.Generator().manual_seed(0)
    old_log_probs = -torch.rand(mask.shape, generator=stream) * mask
    answers = {}
    for signal in signals:
        values = torch.rand(mask.shape, generator=stream) * mask
        if signal.verl_output == "log_probs":
            answers[signal] = (-values).where(has_picture.unsqueeze(1), old_log_probs)
        else:  # every signal but the entropy may be 0 without an image
            answers[signal] = values if signal.verl_output else values * has_picture.unsqueeze(1)
    rewards = torch.tensor([1.0, 0.0, 0.5, 0.0, 1.0])
    return Step(
        mask=mask,
        has_picture=has_picture,
        old_log_probs=old_log_probs,
        answers=answers,
        groups=(~has_picture).long(),
        rewards=rewards,
        advantages=2 * rewards - 1,
        number=1,
        total=2,
    )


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

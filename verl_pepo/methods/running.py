"""Calls a method and checks what it returns. A fault is reported with the method's file, line and function."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import ResponseStep, Signals, Step
from verl_pepo.signals.base import Signal
from verl_pepo.signals.views import View
from verl_pepo.user_code import error_context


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
    keeps_states: bool = False  # for a later pass that compares its predictions with this one's

    @property
    def compares(self) -> bool:
        return any(signal.compares for signal in self.signals.values())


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
                _check_signal(signal)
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
        clean, *others = (
            Pass(view, {column: signal for signal, column in self.columns.items() if signal.view == view})
            for view in (None, *self.views)
        )
        return [replace(clean, keeps_states=any(other.compares for other in others)), *others]

    def changes_images(self, n: int) -> bool:
        """Whether a pass of the actor, or any of a prompt's `n` rollouts, has a view."""
        return bool(self.views) or any(self.rollout_views(n))

    def rollout_views(self, n: int) -> Sequence[View | None]:
        with error_context(self.source, "rollout_views()"):
            views = self.method.rollout_views(n)
            if not isinstance(views, Sequence) or len(views) != n:
                raise UserError(f"it must return a list with a view or None for each of the {n} responses.")
            for view in views:
                _check_view(view)
                if view and (view.absent == "attention" or view.overrides("pixel_values")):
                    raise UserError(f"a rollout takes whole images or none, so it cannot show {view}.")
        return views

    @property
    def samples(self) -> bool:
        """Whether the responses come from the rollout."""
        return not self.method.overrides("response")

    @property
    def changes_update(self) -> bool:
        return self.method.weighs_tokens or self.method.overrides("loss") or self.method.overrides("rollout_views")

    @property
    def gives_advantages(self) -> bool:
        """Whether the update's advantages differ from GRPO's."""
        return self.method.weighs_tokens or not self.samples

    def check_layers(self, n_layers: int) -> None:
        with error_context(self.source, "its layers"):
            for signal in self.columns:
                layers = signal.layers(n_layers)
                if not (isinstance(layers, range) and layers and set(layers) <= set(range(n_layers + 1))):
                    raise UserError(f"{signal!r} asks for {layers!r}. Give a range within 0 to {n_layers}.")

    @torch.no_grad()
    def credit(self, step: ResponseStep) -> Credit:
        """Calls the method's `weights` and `advantages`, with no more than their scope allows them to read."""
        if self.method.weights_scope == "step":
            return self.credit_together(step)
        # The built-in methods keep their rows apart, as their tests show, and a whole batch is faster.
        return self.credit_apart(step) if self.is_users else self.credit_together(ResponseStep.part_of(step))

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

    def credit_apart(self, step: ResponseStep) -> Credit:
        credits = [
            self.credit_together(ResponseStep.part_of(step, slice(row, row + 1))) for row in range(len(step.mask))
        ]
        return Credit(torch.cat([each.weights for each in credits]), torch.cat([each.advantages for each in credits]))

    def credit_together(self, step: ResponseStep) -> Credit:
        step = cast(Step, step)  # weights with the scope "response" are annotated like any others
        with error_context(self.source, "weights()"):
            weights = _per_token(self.method.weights(step), step.mask)
        return Credit(weights, self._advantages(step, weights))

    def _advantages(self, step: Step, weights: Tensor) -> Tensor:
        with error_context(self.source, "advantages()"):
            return _per_token(self.method.advantages(step, weights), step.mask)


def _check_signal(signal: object) -> None:
    if not isinstance(signal, Signal):
        raise UserError(
            f"{signal!r} is an unknown signal. Give one from verl_pepo.methods, such as Entropy(), or derive your own "
            "from Signal."
        )
    if bool(signal.verl_output) + signal.reads_predictions + signal.reads_states != 1:
        raise UserError(f"{signal!r} must derive from Signal and override one of from_predictions and from_states.")
    if type(signal).from_states is not Signal.from_states and type(signal).meter is not Signal.meter:
        raise UserError(f"{signal!r} has a meter that would never call its from_states. Derive it from Signal.")
    _check_view(signal.view)
    if signal.compares and not (signal.view and signal.reads_predictions):
        raise UserError(f"{signal!r} compares a view's predictions with the clean ones. Give it a view.")
    if signal.reads_states and signal.view and signal.view.absent:
        raise UserError(f"{signal!r} reads the states of image tokens, and that view has none.")


def _check_view(view: object) -> None:
    if view is None:
        return
    if not isinstance(view, View):
        raise UserError(f"{view!r} is not a view. Give one from verl_pepo.methods, such as Masked().")
    if bool(view.absent) == (view.overrides("image") or view.overrides("pixel_values")):
        raise UserError(f"{view!r} must derive from View and override image or pixel_values.")
    if view.absent and (view.per_response or not view.after_resizing):
        raise UserError(f"per_response and after_resizing have no effect on {type(view).__name__}. Drop them.")


def _named(values: Any) -> Any:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise UserError(f"it returned {type(values).__name__}. Return a dict from names to values.")
    return values.items()


def _per_token(values: Any, mask: Tensor, what: str = "the result", finite: bool = True) -> Tensor:
    if not isinstance(values, Tensor) or values.shape != mask.shape:
        found = f"has the shape {list(values.shape)}" if isinstance(values, Tensor) else f"is {type(values).__name__}"
        raise UserError(f"{what} {found}. It must be a tensor of the mask's shape, [B, T] = {list(mask.shape)}.")
    values = values.to(mask.device, torch.float32).where(mask, 0)
    if finite and (count := int((~values.isfinite()).sum())):
        raise UserError(
            f"{what} is NaN or infinite for {count} of {int(mask.sum())} tokens. A response may have one token, a "
            "constant signal or no image."
        )
    return values

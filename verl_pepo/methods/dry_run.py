"""Runs a method, its signals and its views on made-up numbers, so that most faults show before a model is loaded."""

from collections.abc import Iterable
from types import SimpleNamespace

import numpy as np
import torch
from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.methods.running import Checked
from verl_pepo.methods.step import ResponseStep, Signals, Step
from verl_pepo.pieces import Speller
from verl_pepo.signals.base import Predictions, Signal
from verl_pepo.signals.views import Draw, View
from verl_pepo.user_code import error_context

_WORDS = ("<think>", "So", " two", "</think>", "<answer>", "2", "</answer>")
_TOKENIZER = SimpleNamespace(decode=lambda ids, **_: "".join(_WORDS[each] for each in ids), added_tokens_decoder={})


def dry_run(checked: Checked, group_size: int = 2) -> None:
    if not (checked.changes_update or checked.samples):
        raise UserError(f"{checked.source} gives responses and has no loss(), so it would train nothing. Add one.")
    for signal in checked.columns:
        _try_signal(signal)
    for view in filter(None, [*checked.views, *checked.rollout_views(group_size)]):
        _try_view(view)
    step = _made_up_step(checked.columns)
    checked.metrics(step, checked.credit(step))
    _check_scope(checked, step)
    log_probs = step.old_log_probs.clone().requires_grad_()  # as in a step's first update
    terms = checked.loss(log_probs, Signals.part_of(step))
    with error_context(checked.source, "loss()"):
        trained = {name: term for name, term in terms.items() if term.requires_grad}
        if terms and not trained:
            raise UserError("no term has a gradient. Compute one from `log_probs`.")
        for name, term in trained.items():
            if not torch.autograd.grad(term.sum(), log_probs, retain_graph=True)[0].isfinite().all():
                raise UserError(f"the gradient of the term {name!r} is NaN or infinite.")


def _try_signal(signal: Signal) -> None:
    stream = torch.Generator().manual_seed(0)
    if signal.reads_predictions:
        changed, clean = torch.randn(2, 3, 1000, generator=stream).log_softmax(-1)
        signal.checked("from_predictions", 3, Predictions(torch.arange(3), changed, clean if signal.compares else None))
    elif type(signal).from_states is not Signal.from_states:
        signal.checked("from_states", 3, *torch.randn(67, 128, generator=stream).split([3, 64]))


def _try_view(view: View) -> None:
    image = Image.new("RGB", (84, 56), "grey")
    draw = Draw(np.random.default_rng(0), 1, 2, image if view.needs_other else None)
    view.checked_image(image, draw)


def _check_scope(checked: Checked, step: Step) -> None:
    scope = checked.method.weights_scope
    if scope not in ("step", "response"):
        raise UserError(f'{checked.source} must have the weights_scope "step" or "response", not {scope!r}.')
    if scope == "response":
        together, apart = checked.credit_together(ResponseStep.part_of(step)), checked.credit_apart(step)
        if not torch.allclose(together.advantages, apart.advantages, atol=1e-5):
            raise UserError(
                f'{checked.source} has weights_scope = "response", but its weights change with the other responses. '
                'Set it to "step".'
            )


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
        else:
            answers[signal] = values * has_picture.unsqueeze(1) if signal.reads_states or signal.compares else values
    rewards = torch.tensor([1.0, 0.0, 0.5, 0.0, 1.0])
    return Step(
        mask=mask,
        has_picture=has_picture,
        old_log_probs=old_log_probs,
        answers=answers,
        token_ids=torch.arange(7) * mask,
        speller=Speller(_TOKENIZER),
        groups=(~has_picture).long(),
        rewards=rewards,
        advantages=2 * rewards - 1,
        number=1,
        total=2,
    )

"""The actor's passes before the update: one with the clean images, and one for each view that the method asks for."""

from collections.abc import Callable
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.workers.utils.padding import response_from_nested

from verl_pepo.config.plan import StepPlan
from verl_pepo.methods.running import Pass
from verl_pepo.models import family_of
from verl_pepo.models.family import among
from verl_pepo.workers.predictions import CLEAN_STATES
from verl_pepo.workers.signals import PASS, nested
from verl_pepo.workers.views import OTHER_IMAGE, Viewer

# Runs one of veRL's passes. Of the ranks that share a sequence or a model, only one gets the output.
Infer = Callable[[TensorDict], TensorDict | None]


def measure(data: TensorDict, plan: StepPlan, processor: Any, infer: Infer, infer_view: Infer) -> TensorDict | None:
    """Returns veRL's output for the clean pass, with a column for each of the plan's signals."""
    size = plan.run.rows_at_once or len(data)
    if size >= len(data):
        return _measure(data, plan, processor, infer, infer_view)
    slices = [list(range(start, min(start + size, len(data)))) for start in range(0, len(data), size)]
    parts: list[Any] = [
        _measure(tu.index_select_tensor_dict(data, rows), plan, processor, infer, infer_view) for rows in slices
    ]
    if parts[0] is None:
        return None
    names = [name for name, value in parts[0].items() if isinstance(value, Tensor)]
    columns = {name: nested(row for part in parts for row in part[name].unbind()) for name in names}
    return tu.get_tensordict(columns, {"metrics": tu.get(parts[0], "metrics")})


def _measure(data: TensorDict, plan: StepPlan, processor: Any, infer: Infer, infer_view: Infer) -> TensorDict | None:
    clean, *others = plan.passes
    output: Any = infer(_asking_for(clean, data))
    states = output.pop(CLEAN_STATES) if clean.keeps_states and output is not None else None
    for other in others:
        assert other.view
        rows = _asking_for(other, _in_view(data, Viewer.of(other.view, processor, plan), processor))
        wants_entropy = any(signal.verl_output == "entropy" for signal in other.signals.values())
        tu.assign_non_tensor(rows, calculate_entropy=wants_entropy)
        if other.compares and output is not None:
            rows[CLEAN_STATES] = states
        found = infer_view(rows)
        if output is not None:
            output.update(_signal_columns(other, found, data["response_mask"]))
    return output


def _signal_columns(measured: Pass, output: Any, response_mask: Tensor) -> dict[str, Tensor]:
    """Takes a pass's signals from its output. veRL's own outputs cover the prompt too, and are shifted by a token."""
    columns = {}
    for column, signal in measured.signals.items():
        name = signal.verl_output
        columns[column] = response_from_nested(output[name], response_mask) if name else output[column]
    return columns


def _asking_for(wanted: Pass, data: TensorDict) -> TensorDict:
    rows = data.exclude(PASS, "calculate_entropy") if wanted.view else data.exclude(PASS)
    tu.assign_non_tensor(rows, **{PASS: wanted})
    return rows


def _in_view(data: TensorDict, viewer: Viewer, processor: Any) -> TensorDict:
    """Returns the rows as the view shows them. A row without an image stays as it is."""
    clean = [inputs or {} for inputs in tu.get(data, "multi_modal_inputs")]
    prompts, responses = [list(messages) for messages in tu.get(data, "raw_prompt")], data["responses"].unbind()
    changed = data.exclude("multi_modal_inputs")
    if not viewer.view.absent:
        others = tu.get(data, OTHER_IMAGE) if viewer.view.needs_other else [None] * len(data)
        rows = zip(clean, prompts, (response.tolist() for response in responses), others, strict=True)
        tu.assign_non_tensor_stack(changed, "multi_modal_inputs", [viewer.inputs(*row) for row in rows])
        return changed

    visual_ids = family_of(processor.config).visual_ids(processor.config)
    ids, positions = list(data["input_ids"].unbind()), list(data["position_ids"].unbind())
    for row, (messages, response) in enumerate(zip(prompts, responses, strict=True)):
        if (kept := ~among(ids[row], visual_ids)).all():
            continue
        viewer.check_only_prompt_has_images(messages, not kept[len(kept) - len(response) :].all())
        if viewer.view.absent == "prompt":
            ids[row] = torch.cat([response.new_tensor(viewer.prompt_without_images(messages)), response])
            positions[row] = torch.arange(len(ids[row])).to(response).expand(*positions[row].shape[:-1], -1)
        else:  # to causal attention, a token that nothing attends to might as well not be there
            ids[row], positions[row] = ids[row][kept], positions[row][..., kept]
            if positions[row].dim() == 2:  # the first of Qwen's four axes only tells where a sequence starts
                positions[row][0] = torch.arange(len(ids[row]))
    changed["input_ids"] = nested(ids)
    changed["prompts"] = nested(row[: len(row) - len(response)] for row, response in zip(ids, responses, strict=True))
    changed["position_ids"] = tu.nested_tensor_from_tensor_list(positions, positions[0].dim())
    tu.assign_non_tensor_stack(changed, "multi_modal_inputs", [{} for _ in ids])
    return changed

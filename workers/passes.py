"""The actor's passes before the update: one with the clean images, and one for each view that the method asks for."""

from collections.abc import Callable
from typing import Any

from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.workers.utils.padding import response_from_nested

from verl_pepo.config.plan import StepPlan
from verl_pepo.methods.running import Pass
from verl_pepo.workers.signals import PASS
from verl_pepo.workers.views import Viewer

# Runs one of veRL's passes. Under Megatron, most ranks get no output.
Infer = Callable[[TensorDict], TensorDict | None]


def measure(data: TensorDict, plan: StepPlan, processor: Any, infer: Infer, infer_view: Infer) -> TensorDict | None:
    """Returns veRL's output for the clean pass, with a column for each of the plan's signals."""
    clean, *others = plan.passes
    output = infer(_asking_for(clean, data))
    for other in others:
        rows = _asking_for(other, _in_view(other, data, plan, processor))
        tu.assign_non_tensor(
            rows, calculate_entropy=any(each.verl_output == "entropy" for each in other.signals.values())
        )
        found = infer_view(rows)
        if output is not None:
            output.update(signal_columns(other, found, data["response_mask"]))
    return output


def signal_columns(measured: Pass, output: Any, response_mask: Tensor) -> dict[str, Tensor]:
    """Takes a pass's signals from its output. veRL's own outputs cover the prompt too, and are shifted by a token."""
    return {
        column: response_from_nested(output[signal.verl_output], response_mask)
        if signal.verl_output
        else output[column]
        for column, signal in measured.signals.items()
    }


def _asking_for(wanted: Pass, data: TensorDict) -> TensorDict:
    rows = data.exclude(PASS)
    tu.assign_non_tensor(rows, **{PASS: wanted})
    return rows


def _in_view(wanted: Pass, data: TensorDict, plan: StepPlan, processor: Any) -> TensorDict:
    assert wanted.view
    seed = f"{plan.run.seed} {plan.number}"
    viewer = Viewer(wanted.view, processor, plan.run.processor_options, seed, plan.number, plan.total)
    rows = zip(tu.get(data, "multi_modal_inputs"), tu.get(data, "raw_prompt"), data["responses"].unbind(), strict=True)
    inputs = [viewer.inputs(clean or {}, list(messages), response.tolist()) for clean, messages, response in rows]
    changed = data.exclude("multi_modal_inputs", "calculate_entropy")
    tu.assign_non_tensor_stack(changed, "multi_modal_inputs", inputs)
    return changed

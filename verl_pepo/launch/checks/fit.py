"""Whether a run fits this machine's GPUs, in number and in memory, and which command would."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB, Gpu
from verl_pepo.launch.config import override_key
from verl_pepo.launch.memory import Plan, Shape, uncovered
from verl_pepo.launch.terminal import say
from verl_pepo.settings import reference_gpus

_ACTOR, _MODEL = "actor_rollout_ref.actor", "actor_rollout_ref.model"
_LORA = "hardware=gpu_24gb"
# They save memory and leave the gradient as it is. Those that should cost the most time come first.
_SAVERS = (
    f"{_ACTOR}.fsdp_config.optimizer_offload=true",
    f"{_ACTOR}.fsdp_config.param_offload=true",
    f"{_MODEL}.use_fused_kernels=true",
    f"{_MODEL}.enable_gradient_checkpointing=true",
    f"{_ACTOR}.use_dynamic_bsz=false",
    f"{_ACTOR}.ppo_micro_batch_size_per_gpu=1",
    f"{_ACTOR}.fsdp_config.reshard_after_forward=true",
)
_VLLM_SHARES = (0.5, 0.6, 0.7, 0.8, 0.4, 0.3)


@dataclass(frozen=True)
class Fit:
    gpus: list[Gpu]
    shape: Shape
    overrides: Sequence[str]
    configure: Callable[[Sequence[str]], DictConfig]  # raises a UserError for overrides that the launch would refuse

    def check(self, config: DictConfig) -> None:
        if not isinstance(enforced := config.trainer.get("check_memory", True), bool):
            raise UserError(f"trainer.check_memory must be true or false, not {enforced!r}.")
        if (needed := _needed(config)) > len(self.gpus):
            raise UserError(
                f"The run needs {needed} GPU(s), but this machine has {len(self.gpus)}. {self._remedy(config)}"
            )
        if setting := uncovered(config):
            say(f"There is no memory estimate for {setting}.")
            return
        plan, gpu = Plan.of(config, self.shape), self._smallest(config)
        say(f"Estimated GiB on each {gpu}, at the longest sequences. No GPU has confirmed this estimate.")
        for phase, parts in plan.phases(gpu.memory).items():
            terms = " + ".join(f"{name} {size / GIB:.1f}" for name, size in parts.items())
            say(f"  {phase}: {sum(parts.values()) / GIB:.1f} = {terms}")
        if enforced and (shortage := plan.shortage(gpu.memory)):
            raise UserError(
                f"By our estimate the run does not fit {gpu}: {shortage}. trainer.check_memory=false tries it anyway. "
                f"{self._remedy(config)}"
            )

    def _remedy(self, config: DictConfig) -> str:
        most = min(config.trainer.n_gpus_per_node, len(self.gpus) - reference_gpus(config))
        count = next((n for n in range(most, 0, -1) if self._accepted([f"trainer.n_gpus_per_node={n}"])), None)
        if not count:
            return "Lower trainer.n_gpus_per_node with the settings that divide it, or set RAY_ADDRESS for a cluster."
        fewer = [f"trainer.n_gpus_per_node={count}"]
        own = fewer * (count != config.trainer.n_gpus_per_node)
        if uncovered(config) or not config.trainer.get("check_memory", True):
            return f"Type: {self._command(own)}"
        if (found := self._fitting(own)) is not None:
            return f"This should fit: {self._command(found)}"
        if (
            found := self._fitting([_LORA, *fewer * (count > 1 or self._names("trainer.n_gpus_per_node"))])
        ) is not None:
            return f"This should fit, and trains LoRA over bfloat16 weights: {self._command(found)}"
        return (
            "Not even LoRA fits this machine. Choose a smaller model=, lower data.max_prompt_length and "
            "data.max_response_length, or set RAY_ADDRESS for a cluster."
        )

    def _fitting(self, base: list[str]) -> list[str] | None:
        """`base` with those savers that it needs."""
        if (found := self._with_share(base)) is not None:
            return found
        savers = list(_SAVERS)
        if (found := self._with_share([*base, *savers])) is None:
            return None
        for saver in _SAVERS:
            rest = [other for other in savers if other != saver]
            if (shorter := self._with_share([*base, *rest])) is not None:
                savers, found = rest, shorter
        return found

    def _with_share(self, more: list[str]) -> list[str] | None:
        """`more`, with another share of the GPU for vLLM if it needs one to fit."""
        if (config := self._accepted(more)) is None:
            return None
        plan, capacity = Plan.of(config, self.shape), self._smallest(config).memory
        if not plan.shortage(capacity):
            return more
        share = next((share for share in _VLLM_SHARES if not replace(plan, vllm_share=share).shortage(capacity)), None)
        return [*more, f"actor_rollout_ref.rollout.gpu_memory_utilization={share}"] if share else None

    def _accepted(self, more: list[str]) -> DictConfig | None:
        with suppress(UserError):
            return self.configure(self._merged(more))
        return None

    def _names(self, key: str) -> bool:
        return key in map(override_key, self.overrides)

    def _merged(self, more: list[str]) -> list[str]:
        replaced = set(map(override_key, more))
        return [*(override for override in self.overrides if override_key(override) not in replaced), *more]

    def _command(self, more: list[str]) -> str:
        return shlex.join(["verl-pepo", "train", *self._merged(more)])

    def _smallest(self, config: DictConfig) -> Gpu:
        return min(self.gpus[: _needed(config)], key=lambda gpu: gpu.memory)


def _needed(config: DictConfig) -> int:
    return config.trainer.n_gpus_per_node + reference_gpus(config)

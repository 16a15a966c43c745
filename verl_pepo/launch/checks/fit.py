"""Whether a run fits this machine's GPUs and its host's memory, and which command would."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from omegaconf import DictConfig

from verl_pepo.config.resolve import apply
from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB, Gpu
from verl_pepo.launch import host_memory
from verl_pepo.launch.config import command, with_overrides
from verl_pepo.launch.data_settings import left_open
from verl_pepo.launch.memory import MemoryEstimate, Parts, uncovered
from verl_pepo.launch.shape import Shape
from verl_pepo.launch.terminal import say
from verl_pepo.launch.token_budget import budget_settings, micro_batch_size
from verl_pepo.settings import Changes, trainer_options

_ACTOR, _MODEL = "actor_rollout_ref.actor", "actor_rollout_ref.model"
_LORA, _RANKS = "hardware=gpu_24gb", "trainer.n_gpus_per_node"
# They save memory and leave the gradient as it is. Those that should cost the most time come first.
_SAVERS = (
    f"{_ACTOR}.fsdp_config.optimizer_offload=true",
    f"{_ACTOR}.fsdp_config.param_offload=true",
    f"{_MODEL}.enable_gradient_checkpointing=true",
    f"{_ACTOR}.use_dynamic_bsz=false",
    f"{_ACTOR}.ppo_micro_batch_size_per_gpu=1",
    f"{_ACTOR}.fsdp_config.reshard_after_forward=true",
)
_FEWER_PROCESSES = (
    "actor_rollout_ref.rollout.agent.num_workers=1",
    "reward.num_workers=1",
    "transfer_queue.backend.SimpleStorage.num_data_storage_units=1",
)
_SHARES = (0.5, 0.6, 0.7, 0.8, 0.4, 0.3)  # of a GPU, for the rollout


@dataclass(frozen=True)
class Fit:
    gpus: list[Gpu]  # none for a run on the CPU
    host: int  # bytes of memory that are available
    shape: Shape
    overrides: Sequence[str]
    configure: Callable[[Sequence[str]], DictConfig]  # raises a UserError for overrides that the launch would refuse

    def check(self, config: DictConfig) -> None:
        enforced = trainer_options(config).check_memory
        if self.gpus and (needed := _needed(config)) > len(self.gpus):
            raise UserError(
                f"The run needs {needed} GPU(s), but this machine has {len(self.gpus)}. {self._remedy(config)}"
            )
        if setting := uncovered(config):
            say(f"There is no memory estimate for {setting}.")
            return
        plan = MemoryEstimate(config, self.shape)
        if self.gpus:
            gpu = self._smallest(config)
            say(micro_batch_size(config))
            say(f"Estimated GiB on each {gpu}, at the longest sequences. `make test-gpu` checks this estimate.")
            for phase, parts in plan.phases(gpu.memory).items():
                say(f"  {phase}: {_as_sum(parts)}")
            say(f"  on the host, which has {self.host / GIB:.1f}: {_as_sum(host_memory.peak(config, plan))}")
        if enforced and (shortage := self._shortage(config)):
            raise UserError(
                f"By our estimate the run does not fit {shortage}. trainer.check_memory=false tries it anyway. "
                f"{self._remedy(config)}"
            )

    def budgets(self, config: DictConfig, overrides: Sequence[str]) -> Changes:
        """Returns the token budgets that fit this machine, where `overrides` leave them open."""
        memory = self._smallest(config).memory if self.gpus else self.host
        return budget_settings(config, overrides, self.shape, memory)

    def fitting(self, base: list[str]) -> list[str] | None:
        """Returns `base` with the further overrides under which the run fits, none of which changes the gradient."""
        found = self._fitting_gpus(base) if self.gpus else base
        if found is None:
            return None
        for candidate in (found, [*found, *_FEWER_PROCESSES]):
            if (config := self._accepted(candidate)) and not self._shortage(config):
                return candidate
        return None

    def _shortage(self, config: DictConfig) -> str | None:
        plan = MemoryEstimate(config, self.shape)
        if self.gpus and (shortage := plan.shortage(self._smallest(config).memory)):
            return f"{self._smallest(config)}: {shortage}"
        parts = host_memory.peak(config, plan)
        if sum(parts.values()) > self.host:
            return f"the host's {self.host / GIB:.1f} GiB of available memory: it takes {_as_sum(parts)}"
        return None

    def _remedy(self, config: DictConfig) -> str:
        asked = config.trainer.n_gpus_per_node
        most = min(asked, len(self.gpus) - trainer_options(config).ref_gpus_per_node) if self.gpus else asked
        if not (counts := [n for n in range(most, 0, -1) if self._accepted([f"{_RANKS}={n}"])]):
            return f"Lower {_RANKS} with the settings that divide it, or set RAY_ADDRESS for a cluster."
        bases = [[f"{_RANKS}={count}"] if count != asked else [] for count in counts]
        if uncovered(config) or not trainer_options(config).check_memory:
            return f"Type: {command(self.overrides, bases[0])}"
        for base in bases:  # fewer ranks need less of the host's memory
            if (found := self.fitting(base)) is not None:
                return f"This should fit: {command(self.overrides, found)}"
        for count in counts:
            lora = [_LORA] if self.gpus else [f"{_MODEL}.lora_rank=32"]
            ranks = [f"{_RANKS}={count}"] if count > 1 or not left_open(self.overrides, _RANKS) else []
            if (found := self.fitting([*lora, *ranks])) is not None:
                kind = "LoRA over bfloat16 weights" if self.gpus else "LoRA"
                return f"This should fit, and trains {kind}: {command(self.overrides, found)}"
        return (
            "Not even LoRA fits this machine. Choose a smaller model=, lower data.max_prompt_length and "
            "data.max_response_length, or set RAY_ADDRESS for a cluster."
        )

    def _fitting_gpus(self, base: list[str]) -> list[str] | None:
        """Returns `base` with those savers that it needs."""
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
        """Returns `more`, with another share of the GPU for the rollout if it needs one to fit."""
        if (config := self._accepted(more)) is None:
            return None
        plan, capacity = MemoryEstimate(config, self.shape), self._smallest(config).memory
        if not plan.shortage(capacity):
            return more
        for share in _SHARES:
            plan.rollout_share = share
            if not plan.shortage(capacity):
                return [*more, f"actor_rollout_ref.rollout.gpu_memory_utilization={share}"]
        return None

    def _accepted(self, more: list[str]) -> DictConfig | None:
        with suppress(UserError):
            config = self.configure(overrides := with_overrides(self.overrides, more))
            apply(config, self.budgets(config, overrides))
            return config
        return None

    def _smallest(self, config: DictConfig) -> Gpu:
        return min(self.gpus[: _needed(config)], key=lambda gpu: gpu.memory)


def _needed(config: DictConfig) -> int:
    return config.trainer.n_gpus_per_node + trainer_options(config).ref_gpus_per_node


def _as_sum(parts: Parts) -> str:
    terms = " + ".join(f"{name} {size / GIB:.1f}" for name, size in parts.items() if size)
    return f"{sum(parts.values()) / GIB:.1f} = {terms}"

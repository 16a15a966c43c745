"""The plan of a step. Signals, the method and the model's family declare, and `make_plan` alone decides."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.config.savings import Savings, chosen_savings
from verl_pepo.methods.loading import Default, chosen
from verl_pepo.methods.running import Checked, Pass
from verl_pepo.models import family_of
from verl_pepo.signals.similarity import Similarity

SIMILARITY = Similarity.name  # the column whose VS a run logs
_CLEAN_STATES_BYTES = 512 << 20  # on each rank


@dataclass(frozen=True)
class Plan:
    """It holds only plain values, so the driver can send it to any worker."""

    algorithm: dict[str, Any]  # that section of the config
    savings: Savings
    turned_off: Mapping[str, str]  # each saving that was left to `auto` and cannot apply, with the reason
    visual_ids: tuple[int, ...]
    seed: int | None
    processor_options: dict[str, Any]
    loss_agg_mode: str
    loss_scale_factor: int | None
    template_options: dict[str, Any]
    rows_at_once: int | None  # of a rank, if the actor holds the clean pass's last states for a view's pass

    @property
    def method(self) -> Checked:
        """Each process builds the method itself, since a user's class cannot be sent."""
        return chosen(self.algorithm)


@dataclass(frozen=True)
class StepPlan:
    """A run's plan at one of its steps. It travels to the actor with the batch."""

    run: Plan
    number: int  # counted from 1
    total: int
    logs_similarity: bool = False
    single_pass: bool = False  # whether the update's own forward pass measures, and the actor applies the weights

    @property
    def passes(self) -> list[Pass]:
        """The method's passes. The clean one gains VS if the step logs that and the method asks for none."""
        clean, *others = self.run.method.passes
        if self.logs_similarity and SIMILARITY not in clean.signals:
            clean = replace(clean, signals={**clean.signals, SIMILARITY: Default.read(self.run.algorithm).similarity()})
        return [clean, *others]

    @property
    def needs_credit(self) -> bool:
        """Whether the driver has more to do than for plain GRPO."""
        return self.logs_similarity or self.run.method.changes_update


def make_plan(config: DictConfig, hf_config: Any) -> Plan:
    actor = config.actor_rollout_ref.actor
    savings, turned_off = chosen_savings(config, hf_config)
    return Plan(
        algorithm=_plain(config.algorithm),
        savings=savings,
        turned_off=turned_off,
        visual_ids=family_of(hf_config).visual_ids(hf_config),
        seed=config.data.get("seed"),
        processor_options=_plain(config.data.get("mm_processor_kwargs")),
        loss_agg_mode=actor.loss_agg_mode,
        loss_scale_factor=actor.loss_scale_factor,
        template_options=_plain(config.data.get("apply_chat_template_kwargs")),
        rows_at_once=_rows_at_once(config, hf_config) if chosen(config.algorithm).passes[0].keeps_states else None,
    )


def _rows_at_once(config: DictConfig, hf_config: Any) -> int:
    """Returns the whole micro-batches whose states fit the budget in float32, and at least one."""
    rollout = config.actor_rollout_ref.rollout
    size = 1 if rollout.log_prob_use_dynamic_bsz else rollout.log_prob_micro_batch_size_per_gpu or 1
    row_bytes = rollout.response_length * hf_config.get_text_config().hidden_size * 4
    return size * max(_CLEAN_STATES_BYTES // (size * row_bytes), 1)


def _plain(section: DictConfig | None) -> Any:
    return OmegaConf.to_container(section, resolve=True) if section else {}

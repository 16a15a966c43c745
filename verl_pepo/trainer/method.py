"""The driver's side of a method: what it asks of the actor, and the advantages that it makes of the answers."""

import logging
import time
from dataclasses import replace
from typing import Any

import torch
import transfer_queue as tq
from omegaconf import DictConfig, OmegaConf
from tensordict import TensorDict
from torch import Tensor
from transfer_queue import KVBatchMeta
from verl.workers.utils.padding import response_to_nested

from verl_pepo.methods import Entropy, MaskedLogProbs, Similarity, Step
from verl_pepo.methods.loading import Default, chosen
from verl_pepo.methods.running import Credit
from verl_pepo.models import family_of
from verl_pepo.trainer.batch import group_of
from verl_pepo.workers.loss import LOSS, LossRequest, columns_for, signals_in
from verl_pepo.workers.masking import MASKING, MaskingRequest
from verl_pepo.workers.savings.single_pass import SINGLE_PASS, USED, SinglePassRequest
from verl_pepo.workers.signals import REQUEST, SECONDS, SIMILARITY, SimilarityRequest

logger = logging.getLogger(__name__)


class MethodDriver:
    def __init__(self, config: DictConfig, hf_config: Any) -> None:
        self.checked = chosen(config.algorithm)
        self._config, self._visual_ids = config, family_of(hf_config).visual_ids(hf_config)
        self._algorithm = OmegaConf.to_container(config.algorithm, resolve=True)
        signal = self.checked.signals.get(Similarity) or Default.read(config.algorithm).similarity()
        self._similarity = SimilarityRequest(
            signal.layers(hf_config.get_text_config().num_hidden_layers), signal.measure
        )

    def log_prob_requests(self, number: int, logs_similarity: bool) -> dict[str, Any]:
        """For the actor's pass before the update of step `number`."""
        requests: dict[str, Any] = {}
        if logs_similarity or Similarity in self.checked.signals:
            requests[REQUEST] = self._similarity
        if signal := self.checked.signals.get(MaskedLogProbs):
            data = self._config.data
            options = OmegaConf.to_container(data.get("mm_processor_kwargs") or OmegaConf.create())
            requests[MASKING] = MaskingRequest(signal, f"{data.get('seed')} {number}", options)
        return requests

    def update_requests(self) -> dict[str, Any]:
        if not self.checked.method.overrides("loss"):
            return {}
        actor = self._config.actor_rollout_ref.actor
        return {LOSS: LossRequest(self._algorithm, self._visual_ids, actor.loss_agg_mode, actor.loss_scale_factor)}

    def single_pass_request(self, number: int, total: int) -> dict[str, Any]:
        return {SINGLE_PASS: SinglePassRequest(self._algorithm, self._visual_ids, number, total)}

    def give_credit(
        self, batch: KVBatchMeta, number: int, total: int, measured: bool, metrics: dict, after_update: bool = False
    ) -> tuple[Step, Credit]:
        """Replaces GRPO's advantages in the queue with the method's. `measured` says that the rows hold VS."""
        start = time.perf_counter()
        columns = [*columns_for(self.checked), "rm_scores", "advantages", *[SIMILARITY, SECONDS] * measured]
        columns += [USED] * (after_update and self.checked.gives_advantages)
        data = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=list(dict.fromkeys(columns)))
        step = self.step(data, batch.keys, number, total)
        transferred = time.perf_counter()
        credit = self.checked.credit(step)
        gate = time.perf_counter() - transferred
        if USED in columns:  # so that the logs show what the update did
            used = data[USED].to_padded_tensor(0)
            credit = replace(credit, advantages=credit.advantages.where(used.isnan(), used))
        if self.checked.gives_advantages:
            advantages = response_to_nested(credit.advantages, data["response_mask"])
            fields = TensorDict({"advantages": advantages, "returns": advantages}, len(batch))
            tq.kv_batch_put(batch.keys, batch.partition_id, fields=fields)

        if measured:
            seconds = {"similarity": float(data[SECONDS].values().max()), "transfer": transferred - start}
            if Similarity in self.checked.signals:
                seconds |= {"gate": gate, "weights": sum(seconds.values()) + gate}
            metrics |= {f"timing_s/pepo_{name}": value for name, value in seconds.items()}
            metrics |= _similarity_metrics(data[SIMILARITY].to_padded_tensor(0), step.mask)
        metrics |= self.checked.metrics(step, credit)
        if self.checked.signals.keys() - {Entropy} and not step.has_picture.any():
            logger.warning(
                "Step %d has no image or video in any row, so %s has no visual signal.", number, self.checked.source
            )
        return step, credit

    def step(self, data: TensorDict, keys: list[str], number: int, total: int) -> Step:
        """From rows that hold GRPO's advantages."""
        signals = signals_in(data, self.checked, self._visual_ids)
        for kind, values in signals.answers.items():
            if not values[signals.mask].isfinite().all():
                raise FloatingPointError(
                    f"The actor returned a non-finite {kind.__name__}; stopping before the update."
                )
        indices: dict[str, int] = {}
        first_tokens = torch.arange(len(keys)), signals.mask.long().argmax(1)
        return Step(
            **vars(signals),
            groups=torch.tensor([indices.setdefault(group_of(key), len(indices)) for key in keys]),
            rewards=data["rm_scores"].to_padded_tensor(0).sum(1),
            advantages=data["advantages"].to_padded_tensor(0)[first_tokens] * self.checked.samples,
            number=number,
            total=total,
        )


def _similarity_metrics(similarity: Tensor, mask: Tensor) -> dict[str, float]:
    if not mask.any():
        return {}
    with_image = (mask & (similarity != 0)).any(1)
    return {
        "pepo/text_only_fraction": 1 - int(with_image.sum()) / int(mask.any(1).sum()),
        "pepo/vs_mean": float(similarity[mask & with_image.unsqueeze(1)].mean().nan_to_num()),
    }

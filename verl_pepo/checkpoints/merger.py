"""veRL's FSDP merger, changed where its output would not be the trained policy.

veRL rounds every shard to bfloat16, writes a LoRA run's untrained base with the adapter beside it, and leaves out
the processors that it does not know.
"""

import logging
import sys
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor
from transformers import AutoModelForImageTextToText
from verl.model_merger import base_model_merger
from verl.model_merger.fsdp_model_merger import FSDPModelMerger, merge_non_dtensor_shards

from verl_pepo.checkpoints.lora import adapted_model, changed_modules, merged_state, save_adapter
from verl_pepo.checkpoints.model import ADAPTER, Model
from verl_pepo.checkpoints.pickles import REMEDY, load_shard
from verl_pepo.errors import UserError
from verl_pepo.models import families, family_of, load_processor
from verl_pepo.models.lora import MERGED_FOR_VLLM, obstacle_on_vllm
from verl_pepo.patches import unlisted_processors

unlisted_processors.apply(base_model_merger, load_processor)
# Each shard's mesh would warn that its process group is gone, which only matters to torch.compile.
logging.getLogger("torch.distributed.device_mesh").setLevel(logging.ERROR)
# veRL passes an argument by its old name.
logging.getLogger("transformers.modeling_utils").addFilter(lambda record: "`torch_dtype`" not in str(record.msg))
families()  # they silence what Transformers says of their configs, which veRL reads first


class Merger(FSDPModelMerger):
    def __init__(self, model: Model, target: Path, dtype: str, backend: str | None = None) -> None:
        """An adapter is written beside the weights if `backend` samples in 16 bits and can take one."""
        paths = {"local_dir": model.path, "hf_model_config_path": model.config_path, "target_dir": str(target)}
        super().__init__(base_model_merger.ModelMergerConfig(operation="merge", backend="fsdp", **paths))
        self._model, self._dtype, self._backend = model, getattr(torch, dtype), backend
        self.model_config._attn_implementation = "sdpa"  # an older checkpoint names the attention that trained it

    def _load_rank_zero_state_dict(self, world_size: int) -> dict[str, Tensor]:
        return self._shard(world_size, 0)

    def _load_and_merge_state_dicts(
        self, world_size: int, total_shards: int, mesh_shape: tuple[int, ...], mesh_dim_names: tuple[str, ...]
    ) -> dict[str, Tensor]:
        shards = [self._shard(world_size, rank) for rank in range(total_shards)]
        for rank, shard in enumerate(shards):
            if shard.keys() != shards[0].keys():
                raise UserError(f"Rank {rank} of {self._model.path} does not hold the same weights as rank 0. {REMEDY}")
        merged = {}
        for name in list(shards[0]):
            parts: list[Any] = [shard.pop(name) for shard in shards]
            if isinstance(parts[0], DTensor):
                merged[name] = self._merge_by_placement([part._local_tensor for part in parts], parts[0].placements[-1])
            else:
                merged[name] = merge_non_dtensor_shards(name, parts)
        return merged

    def save_hf_model_and_tokenizer(self, state_dict: dict[str, Tensor]) -> None:
        if any(".lora_" in name for name in state_dict):
            state_dict = self._without_adapter(state_dict)
        else:
            self._check_complete(state_dict)
        config = self.model_config
        published = partial(family_of(config).published_name, config)
        super().save_hf_model_and_tokenizer(
            {
                published(name): value.to(self._dtype) if value.is_floating_point() else value
                for name, value in state_dict.items()
            }
        )
        for part in (config, *(getattr(config, name) for name in config.sub_configs)):
            part.dtype = self._dtype
        config.save_pretrained(self.config.target_dir)

    def _check_complete(self, state: dict[str, Tensor]) -> None:
        """Whoever loads the model would fill a missing weight at random."""
        with torch.device("meta"):
            model = AutoModelForImageTextToText.from_config(deepcopy(self.model_config))
        if missing := dict(model.named_parameters()).keys() - state.keys():
            raise UserError(f"{self._model.path} lacks {len(missing)} weight(s), such as {min(missing)}. {REMEDY}")

    def _without_adapter(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        model = adapted_model(state, self.model_config, self._load_lora_train_meta() or {}, self._model)
        if not (self._backend and self._dtype != torch.float32 and (modules := changed_modules(model))):
            return merged_state(model, self._dtype)
        lora = model.peft_config["default"]
        if self._backend == "vllm" and (obstacle := obstacle_on_vllm(model.get_base_model(), modules, lora)):
            print(f"{obstacle}, {MERGED_FOR_VLLM} --backend transformers takes the adapter itself.", file=sys.stderr)
            return merged_state(model, self._dtype)
        save_adapter(model, Path(self.config.target_dir, ADAPTER))
        return model.unload().state_dict()

    def _shard(self, world_size: int, rank: int) -> dict[str, Tensor]:
        return load_shard(Path(self._model.path, f"model_world_size_{world_size}_rank_{rank}.pt"))

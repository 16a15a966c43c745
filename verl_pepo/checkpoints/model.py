"""What MODEL stands for: a Hugging Face folder or hub id, or a checkpoint of a run; and how it was trained."""

import re
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from verl_pepo.checkpoints import megatron, run_folder
from verl_pepo.checkpoints.run_folder import RECORD, read_record
from verl_pepo.errors import UserError
from verl_pepo.network import could_be_hub_id
from verl_pepo.origin import Content, Origin
from verl_pepo.storage import read_versioned

EXPORT_RECORD = "verl_pepo.json"
REPLACED_DEFAULTS = "replaced_processor_defaults"  # in that record: the values whose place the run's options took
ADAPTER = "adapter"  # the folder, beside the base weights, in which a backend gets a checkpoint's LoRA
FORMAT_VERSION = 1
_LORA_RANK = "actor_rollout_ref.model.lora_rank"
_STEP = re.compile(r"global_step_\d+")


@dataclass(frozen=True)
class Model:
    path: str  # a folder or a hub id
    is_checkpoint: bool = False  # then `path` holds the actor's shards

    @classmethod
    def find(cls, name: str) -> Self:
        """A run's folder stands for its latest checkpoint."""
        folder = Path(name).expanduser()
        if not folder.exists():
            if could_be_hub_id(name):
                return cls(name)
            raise UserError(f"{name} does not exist. Give a model's folder or hub id, a run or a checkpoint.")
        folder = folder.resolve()
        if (folder / "config.json").is_file():
            return cls(str(folder))
        if latest := run_folder.latest_checkpoint(folder):
            folder = latest
        elif (folder / RECORD).is_file():
            raise UserError(f"The run in {name} has saved no checkpoint. Wait for one, or lower trainer.save_freq.")
        actor = folder / "actor" if (folder / "actor").is_dir() else folder
        if megatron.is_megatron(actor):
            megatron.check_has_weights(actor)
        elif not (actor / "fsdp_config.json").is_file():
            raise UserError(
                f"{folder} has neither a model's config.json nor a finished checkpoint. Give a model's folder, "
                "a run, or one of its global_step_N folders."
            )
        return cls(str(actor), is_checkpoint=True)

    @property
    def is_megatron(self) -> bool:
        return self.is_checkpoint and megatron.is_megatron(Path(self.path))

    @property
    def config_path(self) -> str:
        """Returns where the config and the processor are."""
        if self.is_megatron:
            return f"{self.path}/{megatron.WEIGHTS}"
        return f"{self.path}/huggingface" if self.is_checkpoint else self.path

    @property
    def label(self) -> str:
        path = Path(self.path)
        if self.is_checkpoint and _STEP.fullmatch(path.parent.name):
            return f"{path.parent.parent.name}-{path.parent.name.removeprefix('global_')}"
        return path.name

    def run_setting(self, key: str) -> Any:
        """Returns a value of the run's config, such as `data.seed`, or None if the model has no record of it."""
        value = self._record.get("config")
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def run_inputs(self) -> dict[str, Content]:
        """Returns the fingerprints of the files that the run began from. A run of an earlier release has none."""
        return Origin.read({}, self._record.get("inputs", {}), Path(self.path).parent.parent / RECORD).inputs

    def processor_options(self, given: dict[str, Any] | None = None) -> dict[str, Any]:
        """Returns the run's options for the processor, or `given` in their place.

        An export has the run's options as its defaults, so those that `given` leaves out are set back.
        """
        if given is None:
            return self.run_setting("data.mm_processor_kwargs") or {}
        replaced = dict(self._record.get(REPLACED_DEFAULTS) or {})
        if given.keys() & {"size", "min_pixels", "max_pixels"}:  # to Qwen, these are two ways to say one thing
            replaced = {name: value for name, value in replaced.items() if name not in ("min_pixels", "max_pixels")}
        return replaced | given

    def export_record(self) -> dict[str, Any] | None:
        """Returns what the run's record says of how the model saw prompts, wrote boxes, sampled and weighed tokens."""
        if not self._record:
            return None
        data_keys = "mm_processor_kwargs", "apply_chat_template_kwargs", "max_response_length"
        rollout = {"temperature": self.run_setting("actor_rollout_ref.rollout.temperature")}
        algorithm = self.run_setting("algorithm") or {}
        method = algorithm.get("method")
        reward = {
            "name": self.run_setting("reward.custom_reward_function.name"),
            "reward_kwargs": {"coordinates": self.box_coordinates()},
        }
        config: dict[str, Any] = {
            "data": {key: self.run_setting(f"data.{key}") for key in data_keys},
            "reward": {"custom_reward_function": reward},
            "algorithm": algorithm | {"method": method and Path(method).name},
            "actor_rollout_ref": {"rollout": rollout},
        }
        if rank := self.run_setting(_LORA_RANK):
            config["actor_rollout_ref"]["model"] = {"lora_rank": rank}
        if tools := self.run_setting("tools"):
            config["tools"] = [Path(source).name for source in ([tools] if isinstance(tools, str) else tools)]
            config["tool_limits"] = self.run_setting("tool_limits")
            rollout["multi_turn"] = self.run_setting("actor_rollout_ref.rollout.multi_turn")
        return {"format_version": FORMAT_VERSION, "config": config}

    def rounding_in(self, dtype: str) -> dict[str, str]:
        """Returns a setting to record with responses, so that none mix with those of a release that lost LoRA."""
        is_affected = self.is_checkpoint and dtype != "float32" and self.run_setting(_LORA_RANK)
        return {"lora_update": "kept"} if is_affected else {}

    @property
    def needs_float32(self) -> bool:
        """Tells whether this is a LoRA run's export in float32, whose update is too small to survive rounding."""
        if self.is_checkpoint or not self.run_setting(_LORA_RANK):
            return False
        from transformers import PreTrainedConfig

        return PreTrainedConfig.get_config_dict(self.path)[0].get("dtype") == "float32"

    def check_survives_16_bits(self, remedy: str) -> None:
        if self.needs_float32:
            raise UserError(
                f"{self.path} has a LoRA update in its float32 weights, and 16 bits would round most of it away. "
                f"{remedy}"
            )

    def box_coordinates(self) -> str | None:
        return self.run_setting("reward.custom_reward_function.reward_kwargs.coordinates")

    def weight_files(self) -> list[Path]:
        """Lists the files of the weights. A hub id has none."""
        if self.is_megatron:
            return sorted(Path(self.config_path).glob("*.safetensors"))
        patterns = ["model_world_size_*.pt"] if self.is_checkpoint else ["*.safetensors", "pytorch_model*.bin"]
        return sorted(file for pattern in patterns for file in Path(self.path).glob(pattern))

    @cached_property
    def _record(self) -> dict[str, Any]:
        remedy = "Restore it, or remove it and give --processor-kwargs"
        if not self.is_checkpoint:
            file = self._export_record_file()
            return read_versioned(file, FORMAT_VERSION, {"config": ()}, remedy) if file.is_file() else {}
        run = Path(self.path).parent.parent
        if not (record := read_record(run, remedy)):
            print(f"There is no {run / RECORD}, so the run's data.mm_processor_kwargs are not known.", file=sys.stderr)
        return record

    def _export_record_file(self) -> Path:
        if Path(self.path).is_dir():
            return Path(self.path, EXPORT_RECORD)
        return hub_file(self.path, EXPORT_RECORD) or Path()


def hub_file(hub_id: str, name: str, commit: str | None = None) -> Path | None:
    """Returns a model's file from the hub or its cache, or None if neither has it."""
    from transformers.utils import cached_file

    optional = {"_raise_exceptions_for_missing_entries": False, "_raise_exceptions_for_connection_errors": False}
    found = cached_file(hub_id, name, revision=commit, _commit_hash=commit, **optional)
    return Path(found) if found else None

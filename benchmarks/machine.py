"""The one device on which `make test-gpu` and `make benchmark-gpu` run: a GPU, or the CPU in its place.

On the CPU the GPU's settings stay. The model is tiny, and plain torch stands in for the CUDA kernels.
"""

import os
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import psutil
import torch
from omegaconf import DictConfig

from benchmarks import runs, scaled_model
from verl_pepo.config.resolve import fit_to_model
from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows
from verl_pepo.gpus import Gpu, usable_gpus
from verl_pepo.launch.config import load_config
from verl_pepo.launch.resolve import checked_config, fit_of, fit_to_machine, quietly
from verl_pepo.launch.shape import Shape

ROLLOUT = "actor_rollout_ref.rollout"
_ONE_DEVICE = (
    "trainer.n_gpus_per_node=1",
    f"{ROLLOUT}.agent.num_workers=2",
    "reward.num_workers=2",
    "transfer_queue.backend.SimpleStorage.num_data_storage_units=2",
)
_VLLM_ON_THE_CPU = (
    f"{ROLLOUT}.enforce_eager=true",
    f"{ROLLOUT}.free_cache_engine=false",
    f"++{ROLLOUT}.enable_sleep_mode=false",
    f"{ROLLOUT}.checkpoint_engine.update_weights_bucket_megabytes=16",
    f"++{ROLLOUT}.engine_kwargs.vllm.distributed_executor_backend=uni",
    f"++{ROLLOUT}.engine_kwargs.vllm.skip_mm_profiling=true",
)


@dataclass(frozen=True)
class Machine:
    device: str  # cuda or cpu
    rollout: str  # vllm or transformers
    work: Path  # for models, data and runs, which are deleted at the end
    out: Path  # for what is kept
    more: Sequence[str] = ()  # the user's overrides, for every run
    spare: int = 0  # bytes of the device that are left to the stages which run beside this one

    @property
    def is_gpu(self) -> bool:
        return self.device == "cuda"

    @cached_property
    def card(self) -> Gpu:
        return usable_gpus()[0] if self.is_gpu else Gpu("the CPU", psutil.virtual_memory().total, generation=9)

    @property
    def size(self) -> scaled_model.Size:
        return scaled_model.FULL if self.is_gpu else scaled_model.TINY

    @property
    def shape(self) -> scaled_model.Shape:
        return scaled_model.FULL_SHAPES["paper"] if self.is_gpu else scaled_model.TINY_SHAPE

    @property
    def prompts(self) -> int:
        """The prompts in a step, which on a GPU are those of the paper's geometry recipe."""
        return 8 if self.is_gpu else 2

    def overrides(self, hardware: str = "gpu") -> list[str]:
        """The recipe on this device. The launch itself replaces a flash-attn or a vLLM that is not installed."""
        overrides = [f"hardware={hardware}", *_ONE_DEVICE]
        if self.rollout == "vllm" or find_spec("vllm"):
            overrides.append(f"{ROLLOUT}.name={self.rollout}")
        if not self.is_gpu:
            variables = load_config(["hardware=cpu"]).ray_kwargs.ray_init.runtime_env.env_vars
            overrides += [f"++ray_kwargs.ray_init.runtime_env.env_vars.{key}='{to}'" for key, to in variables.items()]
            overrides += ["trainer.device=cpu", "actor_rollout_ref.model.external_lib=tests.gpu_stand_ins"]
            overrides += _VLLM_ON_THE_CPU if self.rollout == "vllm" else ()
        return [*overrides, *self.more]

    def config(self, overrides: Sequence[str]) -> DictConfig:
        """The config for a worker outside Ray, with what the launch would replace on this machine."""
        config = checked_config(overrides)
        with quietly():
            fit_to_machine(config, overrides)
        return config

    def fitted(self, overrides: Sequence[str]) -> list[str] | None:
        """`overrides` with those that the launch would suggest to make the run fit. None if nothing would."""
        config, card = self.config(overrides), replace(self.card, memory=self.card.memory - self.spare)
        hf_config = fit_to_model(config)
        shape = Shape.of(hf_config, config.actor_rollout_ref.model)
        more = fit_of(overrides, hf_config, shape, [card]).fitting([])
        return None if more is None else [*overrides, *more]

    def model(self) -> Path:
        """The folder of a random Qwen2.5-VL of `size`, in bfloat16 like the published one."""
        if not (folder := self.work / "model").exists():
            scaled_model.save_model(self.size, self.work / "unfinished", torch.bfloat16, self.device).rename(folder)
            torch.cuda.empty_cache()
        return folder

    def steps(self, count: int, folder: Path) -> list[str]:
        """Overrides for so many steps of that model, on new images, in which every sequence has the full length."""
        rng, rows = random.Random(0), folder / "rows.parquet"
        questions = (scaled_model.question(self.shape, rng) for _ in range(self.prompts * count))
        folder.mkdir()
        made = (Row(str(at), IMAGE_MARKER + text, [image], "1") for at, (image, text) in enumerate(questions))
        write_rows(made, "generated", rows)
        paths = {"actor_rollout_ref.model.path": self.model(), "trainer.default_local_dir": folder / "run"}
        return [
            *runs.quoted(paths | {"data.train_files": rows}),
            f"data.train_batch_size={self.prompts}",
            f"data.max_prompt_length={self.shape.prompt}",
            f"data.max_response_length={self.shape.response}",
            f"{ROLLOUT}.ignore_eos=true",
            "reward.custom_reward_function.path=pkg://tests.runs.rewards",  # a random model would earn no other
            "reward.custom_reward_function.name=checksum",
            *("trainer.val_before_train=false", "trainer.test_freq=-1", "trainer.save_freq=-1"),
        ]

    def free_bytes(self) -> int:
        return torch.cuda.mem_get_info()[0] if self.is_gpu else psutil.virtual_memory().available

    @contextmanager
    def watching_memory(self) -> Iterator[SimpleNamespace]:
        """Yields a result whose `peak` is the most that all processes together have taken of the device since."""
        result, before, done = SimpleNamespace(peak=0), self.free_bytes(), threading.Event()

        def watch() -> None:
            while not done.wait(0.02):
                result.peak = max(result.peak, before - self.free_bytes())

        thread = threading.Thread(target=watch)
        thread.start()
        try:
            yield result
        finally:
            done.set()
            thread.join()


def variables_for(device: str) -> dict[str, str]:
    """The environment of a stage: one device, no network, and this checkout on the import path."""
    first = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]
    paths = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    return {
        "VERL_PLATFORM": "nvidia" if device == "cuda" else "cpu",
        "CUDA_VISIBLE_DEVICES": first if device == "cuda" else "-1",  # Ray wants a name for its logical GPU
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTHONUNBUFFERED": "1",
        "PYTHONDONTWRITEBYTECODE": "",  # or each of Ray's processes may compile torch and Transformers anew
        "RAY_ADDRESS": "local",
        "HF_HUB_OFFLINE": "1",
        "GLOO_SOCKET_IFNAME": "lo",
        "NCCL_SOCKET_IFNAME": "lo",
    }

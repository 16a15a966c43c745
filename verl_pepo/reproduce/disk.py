"""An estimate of the disk space that the remaining steps need. It asks neither a GPU nor the hub."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.launch.checks.disk import Parameters, checkpoint_bytes, free_bytes, size_text
from verl_pepo.launch.shape import Shape
from verl_pepo.reproduce.data import Dataset
from verl_pepo.reproduce.runs import Run

_ROW_BYTES, _TOKEN_BYTES = 200_000, 4  # allowances: a question with its image, and a token of a saved response


# Counted on the architectures, since a dry run cannot read the configs of models that are not downloaded yet.
PAPERS_MODELS = {
    "Qwen/Qwen2.5-VL-3B-Instruct": Parameters(3_754_622_976, 668_684_288, 1_870_848),
    "OpenGVLab/InternVL3-2B-hf": Parameters(2_088_957_440, 312_674_304, 1_154_048),
}


@dataclass(frozen=True)
class DiskEstimate:
    """The disk space that is needed and that is free, in bytes."""

    checkpoints: float
    passing: float
    data: float
    responses: float
    free: int
    unknown_models: list[str]

    @property
    def total(self) -> float:
        return self.checkpoints + self.passing + self.data + self.responses

    @property
    def headline(self) -> str:
        needed, free = size_text(self.total), size_text(self.free)
        text = f"The remaining steps need an estimated {needed} of disk, and {free} is free."
        if self.unknown_models:
            text += f" That leaves out the checkpoints of {', '.join(self.unknown_models)}, whose config is not here."
        if self.total > self.free:
            text += " That is too little: choose another --out, or go row by row and delete each finished train/."
        return text

    def __str__(self) -> str:
        parts = (
            (self.checkpoints, "checkpoints: every weight, and the optimizer's state for each trained one"),
            (self.passing, "one more checkpoint, since the old one stays until the new one is saved"),
            (self.data, f"data: the paper's numbers of rows, at an assumed {size_text(_ROW_BYTES)} each"),
            (self.responses, f"responses: each at its token limit, at an assumed {_TOKEN_BYTES} bytes a token"),
        )
        downloads = "Downloads go to the Hugging Face cache (HF_HOME), and are not counted."
        return "\n".join([self.headline, *(f"{size_text(size):>10}  {method}" for size, method in parts), downloads])


def estimate(out: Path, datasets: Sequence[Dataset], runs: Sequence[Run]) -> DiskEstimate:
    """Adds up the needs of datasets that are not prepared, and of runs that are not done."""
    kept, largest, unknown = 0.0, 0.0, []
    for run in (run for run in runs if run.needs_training):
        if not (parameters := parameters_of(run.config)):
            unknown.append(run.config.actor_rollout_ref.model.path)
            continue
        size = checkpoint_bytes(run.config, parameters)
        saved = len(list(run.folder.glob("train/global_step_*/actor")))
        kept, largest = kept + size * max(_checkpoints_kept(run) - saved, 0), max(largest, size)
    tokens = sum(
        run.questions(name) * protocol.samples * protocol.max_tokens
        for run in runs
        for name in run.benchmarks
        for protocol in run.request.eval_options.protocols([Benchmark.named(name)])
        if run.accuracy(name) is None
    )
    rows = sum(sum(dataset.data.rows.values()) for dataset in datasets)
    free = free_bytes(out)
    return DiskEstimate(kept, largest, rows * _ROW_BYTES, tokens * _TOKEN_BYTES, free, list(dict.fromkeys(unknown)))


def parameters_of(config: DictConfig) -> Parameters | None:
    """Returns None if the model's config is neither in a folder nor in the hub's cache."""
    model = config.actor_rollout_ref.model
    if known := PAPERS_MODELS.get(model.path):
        return known
    from transformers import AutoConfig, PreTrainedConfig

    from verl_pepo.models import check_supported

    path = str(Path(model.path).expanduser())
    try:
        hf_config = AutoConfig.from_pretrained(path, local_files_only=True, trust_remote_code=False)
    except (OSError, ValueError):
        return None
    check_supported(PreTrainedConfig.get_config_dict(path, local_files_only=True)[0], path)
    return Parameters.of(Shape.of(hf_config, model))


def _checkpoints_kept(run: Run) -> int:
    trainer = run.config.trainer
    steps = run.train_file.rows // run.config.data.train_batch_size * trainer.total_epochs
    saves = max(math.ceil((trainer.total_training_steps or steps) / trainer.save_freq), 1)
    return min(saves, trainer.max_actor_ckpt_to_keep or saves)

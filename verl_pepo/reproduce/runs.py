"""One model of a table, in a folder of its own: its two commands, how far they have come, and under which settings.

Tables that have a run in common share its folder. `train` and `eval` resume by themselves, so the folder's record only
holds what they cannot know: the settings of a step that is skipped, and that training has ended.
"""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.migrations import table_origin_in
from verl_pepo.checkpoints.run_folder import latest_checkpoint, read_metrics
from verl_pepo.checkpoints.run_origin import inputs_named_by, key_of
from verl_pepo.errors import UserError
from verl_pepo.evaluation import folder as eval_folder
from verl_pepo.evaluation.benchmarks import PROTOCOLS, Benchmark
from verl_pepo.launch.config import load_config, override_value
from verl_pepo.origin import Content, Origin, listed
from verl_pepo.reproduce.command import absolute_if_local, as_words
from verl_pepo.reproduce.data import RECORD, DataFile
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.tables import DATA, Recipe, Split, Training
from verl_pepo.storage import read_versioned, write_versioned

FORMAT_VERSION = 2
_TRAINING_ROWS = "data.train_files"


@dataclass
class Run:
    request: TableRequest
    backbone: str
    training: Training
    recipe: Recipe
    benchmarks: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        options = [f"{key}_{value}" for key, value in self.recipe.pepo.items()]
        variant = [option for option in options if option != f"alpha_{self.training.alpha}"]
        return "-".join([self.training.data, self.backbone, self.recipe.algorithm or "base", *variant])

    @property
    def folder(self) -> Path:
        return self.request.out / self.name

    @property
    def train_file(self) -> DataFile:
        return DataFile(self.request.out, Split(self.training.data, "train"))

    def test_file(self, benchmark: str) -> DataFile:
        folder, stem = Benchmark.named(benchmark).location
        if folder == DATA[self.training.data].dataset:  # a few-shot dataset has a folder for each number of shots
            folder = self.training.data
        return DataFile(self.request.out, Split(folder, stem))

    @property
    def files(self) -> list[DataFile]:
        for_training = [self.train_file, DataFile(self.request.out, self.training.validation)]
        return [*(for_training if self.recipe.algorithm else []), *map(self.test_file, self.benchmarks)]

    def questions(self, benchmark: str) -> int:
        rows = self.test_file(benchmark).rows
        return min(rows, self.request.eval_options.limit or rows)

    @property
    def overrides(self) -> list[str]:
        paths = {
            "data.dir": self.train_file.path.parent,
            "trainer.default_local_dir": self.folder / "train",
            "data.val_files": DataFile(self.request.out, self.training.validation).path,
        }
        keep = "trainer.max_actor_ckpt_to_keep"
        return [
            f"task={self.training.task}",
            f"model={self.backbone}",
            f"algorithm={self.recipe.algorithm or 'grpo'}",
            *(f"algorithm.pepo.{key}={value}" for key, value in self.recipe.pepo.items()),
            *(f"{key}={path}" for key, path in paths.items()),
            f"trainer.experiment_name={self.name}",
            *([] if self.request.value_of(keep) else [f"{keep}=1"]),
            *self.request.overrides_for(self.recipe.algorithm),
        ]

    @cached_property
    def config(self) -> DictConfig:
        """Returns the config, after the launch's checks that need neither the model nor the machine."""
        if not self.recipe.algorithm:
            return load_config(self.overrides)
        from verl_pepo.launch.resolve import checked_config  # which takes seconds, and a finished table does not need

        return checked_config(self.overrides)

    def train_command(self) -> list[str]:
        return ["train", *self.overrides]

    def eval_command(self) -> list[str]:
        model, options = str(self.folder / "train"), {"--rule": "published"}
        if not self.recipe.algorithm:
            model = absolute_if_local(self.config.actor_rollout_ref.model.path)
            if processor := self.config.data.mm_processor_kwargs:
                options["--processor-kwargs"] = json.dumps(OmegaConf.to_container(processor))
        else:  # the benchmark's limit, which the untrained model gets too, and not the run's
            options["--max-tokens"] = str(PROTOCOLS[Benchmark.named(self.benchmarks[0]).dataset].max_tokens)
        # `eval` takes a flag once, and the user's, which may be abbreviated, wins.
        given = tuple(word.partition("=")[0] for word in self.request.eval_arguments if word.startswith("--"))
        ours = {flag: value for flag, value in options.items() if not flag.startswith(given)}
        data = self.train_file.path.parent if DATA[self.training.data].shots else self.request.out / "data"
        benchmarks = [word for name in self.benchmarks for word in ("--benchmark", name)]
        flags = as_words({"--data": data, "--out": self.folder / "eval", **ours})
        return ["eval", model, *benchmarks, *flags, *self.request.eval_arguments]

    def accuracy(self, benchmark: str) -> float | None:
        """Returns None unless the evaluation has ended, on the questions and by the rule that are asked for now."""
        result = self._evaluation()["benchmarks"].get(Benchmark.named(benchmark).name, {}).get("result", {})
        wanted = self.request.eval_options.rule, self.questions(benchmark)
        return result["accuracy"] if (result.get("rule"), result.get("questions")) == wanted else None

    @property
    def is_done(self) -> bool:
        return all(self.accuracy(benchmark) is not None for benchmark in self.benchmarks)

    @property
    def needs_training(self) -> bool:
        is_trained = self._record().get("trained") and latest_checkpoint(self.folder / "train")
        return bool(self.recipe.algorithm) and not (is_trained or self.is_done)

    def record(self, trained: bool) -> None:
        write_versioned(self.folder / RECORD, FORMAT_VERSION, self._origin().stored() | {"trained": trained})

    def check_folder(self) -> None:
        """Refuses to add to, or report, what was made under other settings. A run that has made nothing is free."""
        train, evaluation = self.folder / "train", self._evaluation()
        is_sampled = bool(evaluation["benchmarks"])
        if not (is_sampled or latest_checkpoint(train) or read_metrics(train)):
            return
        remedy = f"choose another --out, or delete {self.folder} to make that run again"
        if not (before := self._record()):
            raise UserError(f"{self.folder} has no {RECORD} to say how it was made. Restore it, {remedy}.")
        now = self._origin()
        earlier = table_origin_in(before, now, self.folder / RECORD)
        # Files that have been deleted since, as large ones are, do not spoil a result that is there.
        gone = [name for name in earlier.inputs if name not in now.inputs and self._is_still_named(key_of(name))]
        not_sampled = [] if is_sampled else [name for name in {**earlier.settings, **now.settings} if name[0] == "-"]
        earlier.unrecorded = [*earlier.unrecorded, *gone, *map(key_of, gone), *not_sampled]
        if changes := listed(now.changes_since(earlier)):
            raise UserError(f"{self.folder} was made under other settings ({changes}). Use those, {remedy}.")
        origins = eval_folder.origins_in(evaluation, self.folder / "eval")
        for name in self.benchmarks:
            file, sampled = self.test_file(name), origins.get(Benchmark.named(name).name)
            if sampled and (rows := file.content) and not rows.matches(sampled.inputs["data"]):
                raise UserError(f"{file.path} has changed since {self.name} used it. Restore it, {remedy}.")
        if is_sampled and self.needs_training:
            raise UserError(f"{self.name} needs more evaluation, and its checkpoint is gone. Restore it, {remedy}.")

    def check_config(self) -> None:
        for key in (f"algorithm.pepo.{option}" for option in self.recipe.pepo):
            if self.request.value_of(key) is not None:
                raise UserError(f"The table sets {key} for {self.name}. Drop that override, or choose other rows.")
        self.request.eval_options.protocols(list(map(Benchmark.named, self.benchmarks)))
        if self.recipe.algorithm and self.config.trainer.save_freq <= 0:
            raise UserError("With this trainer.save_freq, training would save no model to evaluate. Set it above 0.")
        if not self.recipe.algorithm:
            reward = self.config.reward.custom_reward_function.get("reward_kwargs") or {}
            if self.config.data.apply_chat_template_kwargs or reward.get("coordinates"):
                raise UserError(
                    "`eval` cannot give chat template options or box coordinates to an untrained model. Drop that "
                    "override, or leave out the row base by naming the others with --row."
                )

    def _origin(self) -> Origin:
        """Returns what the request adds to the recipe: its overrides, the options of `eval`, and the files."""
        settings, inputs = dict(self.request.sampling), dict[str, Content]()
        for key, override in self.request.departures(self.recipe.algorithm).items():
            if found := inputs_named_by(key, override_value(override)):
                inputs |= found
            else:
                settings[key] = override.partition("=")[2] or "removed"
        if self.recipe.algorithm and (rows := self.train_file.content):
            inputs[_TRAINING_ROWS] = rows
        return Origin(settings, inputs)

    def _is_still_named(self, key: str) -> bool:
        return key == _TRAINING_ROWS or key in self.request.departures(self.recipe.algorithm)

    def _record(self) -> dict[str, Any]:
        file = self.folder / RECORD
        remedy = f"Restore it, or delete {self.folder} to make that run again"
        return read_versioned(file, FORMAT_VERSION, {}, remedy) if file.exists() else {}

    def _evaluation(self) -> dict[str, Any]:
        return eval_folder.read_record(self.folder / "eval")


Runs = dict[tuple[str, str, Training], Run]  # by backbone, row and training


def runs_of(request: TableRequest) -> Runs:
    runs: Runs = {}
    parts = dict.fromkeys(part for column in request.table.columns for part in column.parts)
    for backbone in request.backbones:
        for row in request.rows:
            for training, benchmark in parts:
                run = Run(request, backbone, training, request.table.recipe(row, training))
                runs.setdefault((backbone, row, training), run).benchmarks.append(benchmark)
    return runs

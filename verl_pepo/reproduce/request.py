"""What the user has asked for, and which of their overrides go to which row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.run_origin import MODEL_PATH, is_among, is_harmless, vllm_settings
from verl_pepo.errors import UserError
from verl_pepo.evaluation.options import EvalOptions
from verl_pepo.launch.config import override_key
from verl_pepo.redaction import redacted
from verl_pepo.reproduce.tables import QWEN, TABLES, PaperTable

_OWN_KEYS = {
    ("task", "algorithm", "algorithm.adv_estimator", "algorithm.method"): "Choose a table and --row",
    ("data.dir", "data.train_files", "data.val_files"): "Give other data as --source",
    ("trainer.default_local_dir", "trainer.experiment_name"): "Choose the folder with --out",
    ("trainer.resume_mode", "trainer.resume_from_path", "trainer.val_only"): "The same command resumes",
}
# The overrides that only some algorithms take, by how the names of those begin.
_OWNERS = {"preset": "pepo", **{f"algorithm.{name}.*": name for name in ("pepo", "papo", "high_entropy")}}
_SEEN_BY_UNTRAINED = (MODEL_PATH, "data.mm_processor_kwargs*", "data.apply_chat_template_kwargs*")
_SAMPLING_OPTIONS = ("samples", "temperature", "max_tokens", "seed", "backend", "dtype", "processor_kwargs")


@dataclass(frozen=True)
class TableRequest:
    table_name: str
    out: Path
    chosen_rows: Sequence[str] = ()
    overrides: Sequence[str] = ()
    sources: Mapping[str, str] = field(default_factory=dict)  # by dataset
    eval_arguments: Sequence[str] = ()
    eval_options: EvalOptions = field(default_factory=partial(EvalOptions, rule="published"))  # the same, parsed

    def __post_init__(self) -> None:
        if unknown := [row for row in self.chosen_rows if row not in self.table.rows]:
            raise UserError(f"{self.table_name} has no row '{unknown[0]}'. Choose from: {', '.join(self.table.rows)}.")
        for override in self.overrides:
            if "=" not in override and not override.startswith("~"):
                raise UserError(f"'{override}' is not an override. Write key=value, or name a row with --row.")
            for keys, remedy in _OWN_KEYS.items():
                if override_key(override) in keys:
                    raise UserError(f"`reproduce` sets {override_key(override)} itself. {remedy}, and drop {override}.")

    @property
    def table(self) -> PaperTable:
        return TABLES[self.table_name]

    @property
    def rows(self) -> list[str]:
        return [row for row in self.table.rows if row in self.chosen_rows or not self.chosen_rows]

    @property
    def backbones(self) -> list[str]:
        """Returns the paper's backbones, unless the overrides name a model."""
        if model := self.value_of("model"):
            return [model]
        return [QWEN] if self.value_of(MODEL_PATH) else list(self.table.figures)

    def value_of(self, key: str) -> str | None:
        return {override_key(override): override.partition("=")[2] for override in self.overrides}.get(key)

    def overrides_for(self, algorithm: str | None) -> list[str]:
        """Returns the overrides, without the backbone and the options of other algorithms."""
        foreign = [key for key, name in _OWNERS.items() if not (algorithm or "").startswith(name)]
        return [override for override in self.overrides if not is_among(override_key(override), "model", *foreign)]

    def departures(self, algorithm: str | None) -> dict[str, str]:
        """Returns the overrides that can change this algorithm's result, by key and without their secrets."""
        by_key = {override_key(override): redacted(override) for override in self.overrides_for(algorithm)}
        if not algorithm:
            return {key: text for key, text in by_key.items() if is_among(key, *_SEEN_BY_UNTRAINED)}
        return {key: text for key, text in by_key.items() if not is_harmless(key)}

    @property
    def sampling(self) -> dict[str, Any]:
        """Returns the given options of `eval` on which a response depends."""
        given = {name: getattr(self.eval_options, name) for name in _SAMPLING_OPTIONS}
        given["vllm_kwargs"] = vllm_settings(self.eval_options.vllm_kwargs)
        return {EvalOptions.key_of(name): value for name, value in given.items() if value is not None}

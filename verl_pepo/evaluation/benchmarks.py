"""The benchmarks, the paper's protocol for each, and the suites that make up its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.rewards.rules import PAPO_SUITE
from verl_pepo.sampling import Protocol

_AVG_AT_8 = Protocol(samples=8, temperature=1.0, max_tokens=1024)
_GREEDY = Protocol(samples=1, temperature=0.0, max_tokens=512)
_PAPO = replace(_AVG_AT_8, max_tokens=2048)
CUSTOM = "custom"
PROTOCOLS = {
    **dict.fromkeys(("geometry3k", "mathvista", "mathverse", "logicvista"), _AVG_AT_8),
    **dict.fromkeys(("refcoco", "lisa", "fgvc_aircraft", "flower102", "puzzlevqa", "algopuzzlevqa"), _GREEDY),
    **dict.fromkeys(("virl39k", "wemath", "superclevr", "mmmu_pro", *(f"papo_{name}" for name in PAPO_SUITE)), _PAPO),
    CUSTOM: replace(_GREEDY, max_tokens=1024),
}
GROUNDING = ("refcoco", "lisa")
SUITES = {
    "geometry": ("geometry3k:val", "geometry3k", "mathvista", "mathverse", "logicvista"),
    "grounding": ("refcoco:val", "refcoco:testA", "refcoco:testB", "lisa"),
    "classification": ("fgvc_aircraft", "flower102"),
    "puzzle": ("puzzlevqa", "algopuzzlevqa"),
    "virl39k": tuple(f"papo_{name}" for name in PAPO_SUITE),
}


def asks_for_box(dataset: str, columns: Mapping[str, Any]) -> bool:
    return dataset in GROUNDING or (dataset == CUSTOM and columns.get("instruction") == "grounding")


@dataclass(frozen=True)
class Benchmark:
    dataset: str
    split: str

    @classmethod
    def named(cls, name: str) -> "Benchmark":
        """Reads `dataset` or `dataset:split`."""
        dataset, _, split = name.partition(":")
        dataset = dataset.lower()
        if dataset not in PROTOCOLS:
            raise UserError(f"There is no benchmark '{dataset}'. Choose one of: {', '.join(PROTOCOLS)}.")
        if split and (not split.replace("-", "").replace("_", "").isalnum() or dataset.startswith("papo_")):
            raise UserError(f"{dataset} has no split '{split}'. Name a file that `prepare` wrote, without .parquet.")
        return cls(dataset, split or ("val" if dataset == "refcoco" else "test"))

    @property
    def name(self) -> str:
        return f"{self.dataset}-{self.split}"

    @property
    def location(self) -> tuple[str, str]:
        """The folder that `prepare` writes it to, and its file's stem."""
        if self.dataset.startswith("papo_"):
            return "papo", self.dataset.removeprefix("papo_")
        return self.dataset, self.split

    def file_in(self, data: Path) -> Path:
        """`data` is the file, the folder that `prepare` wrote it to, or the folder above that."""
        if data.is_file():
            return data
        folder, stem = self.location
        files = [data / folder / f"{stem}.parquet", data / f"{stem}.parquet"]
        if found := next(filter(Path.is_file, files), None):
            return found
        raise UserError(
            f"{files[0]} does not exist. Write it with `verl-pepo prepare {folder} --out {data / folder}`, or give "
            "its place as --data."
        )

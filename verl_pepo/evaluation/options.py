"""The options of `eval`, checked against each other before anything is loaded."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import PROTOCOLS, Benchmark
from verl_pepo.sampling import Protocol


@dataclass(frozen=True)
class Options:
    """None stands for the benchmark's protocol, the run's own setting, or what suits the machine."""

    data: Path = Path("data")
    out: Path | None = None
    rule: str = "default"
    limit: int | None = None
    samples: int | None = None
    temperature: float | None = None
    max_tokens: int | None = None
    seed: int | None = None
    tools: list[str] | None = None
    backend: str | None = None
    dtype: str | None = None
    batch_size: int | None = None
    processor_kwargs: dict[str, Any] | None = None
    vllm_kwargs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("limit", "samples", "max_tokens", "batch_size"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise UserError(f"--{name.replace('_', '-')} is {value}. Give 1 or more.")
        if self.temperature and not 0.01 <= self.temperature < math.inf:
            raise UserError(f"--temperature is {self.temperature}. Give 0 for greedy decoding, or 0.01 or more.")

    def protocols(self, benchmarks: list[Benchmark], run_limit: int | None = None) -> list[Protocol]:
        """`run_limit` is the longest response of the run that trained the model."""
        protocols = [self._protocol(benchmark, run_limit) for benchmark in benchmarks]
        if self.seed is not None and not any(protocol.temperature for protocol in protocols):
            raise UserError("--seed has no effect on greedy decoding. Leave it out, or give a --temperature.")
        return protocols

    def _protocol(self, benchmark: Benchmark, run_limit: int | None) -> Protocol:
        given: dict[str, Any] = {name: getattr(self, name) for name in ("samples", "temperature")}
        given["max_tokens"] = self.max_tokens or run_limit
        protocol = replace(PROTOCOLS[benchmark.dataset], **{name: v for name, v in given.items() if v is not None})
        if protocol.temperature:
            return protocol
        if (self.samples or 1) > 1:
            raise UserError(
                f"{benchmark.dataset} is decoded greedily, so its {self.samples} samples would all be the same. "
                "Give a --temperature above 0, or leave out --samples."
            )
        return replace(protocol, samples=1)

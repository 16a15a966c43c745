"""The options of `eval`, checked against each other before anything is loaded."""

from dataclasses import replace
from typing import Any, Literal

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import PROTOCOLS, Benchmark
from verl_pepo.options import Options, option
from verl_pepo.sampling import Protocol


class EvalOptions(Options):
    """None stands for the benchmark's protocol, the run's own setting, or what suits the machine."""

    limit: int | None = option(None, "only the first N questions of each benchmark", ge=1)
    tools: list[str] | None = option(None, "repeatable: zoom, a .py file, or none (default: the run's)")
    rule: Literal["default", "published"] = option("default", "grade as training does, or as the published numbers did")
    processor_kwargs: dict[str, Any] | None = option(None, "in place of the run's data.mm_processor_kwargs")
    samples: int | None = option(None, "responses to each question", ge=1)
    temperature: float | None = option(None, "0 is greedy")
    max_tokens: int | None = option(None, "the longest response (default: the run's)", ge=1)
    seed: int | None = option(None, "default: 0")
    backend: Literal["vllm", "transformers", None] = option(None, "default: vllm if it and a GPU are there")
    dtype: Literal["float32", "bfloat16", None] = option(None, "default: bfloat16 on a GPU, but not for exported LoRA")
    batch_size: int | None = option(None, "responses at a time (default: 16; vllm: 512)", ge=1)
    vllm_kwargs: dict[str, Any] | None = option(None, "such as '{\"tensor_parallel_size\": 2}'")

    @classmethod
    def key_of(cls, name: str) -> str:
        return f"--{name.replace('_', '-')}"

    def check(self) -> None:
        self.require("temperature", not self.temperature or self.temperature >= 0.01, "0 (greedy), or 0.01 or more")

    def protocols(self, benchmarks: list[Benchmark], run_limit: int | None = None) -> list[Protocol]:
        """`run_limit` is the longest response of the run that trained the model."""
        protocols = [self._protocol(benchmark, run_limit) for benchmark in benchmarks]
        if self.seed is not None and not any(protocol.temperature for protocol in protocols):
            raise UserError("--seed has no effect on greedy decoding. Leave it out, or give a --temperature.")
        return protocols

    def _protocol(self, benchmark: Benchmark, run_limit: int | None) -> Protocol:
        given = {"samples": self.samples, "temperature": self.temperature, "max_tokens": self.max_tokens or run_limit}
        changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        protocol = replace(PROTOCOLS[benchmark.dataset], **changes)
        if protocol.temperature:
            return protocol
        if (self.samples or 1) > 1:
            raise UserError(
                f"{benchmark.dataset} is decoded greedily, so its {self.samples} samples would all be the same. "
                "Give a --temperature above 0, or leave out --samples."
            )
        return replace(protocol, samples=1)

"""`verl-pepo score`: grade saved responses, without a model."""

from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark, asks_for_box
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.responses import as_lines, read_responses
from verl_pepo.evaluation.tables import BenchmarkResult, results_table
from verl_pepo.rewards.coordinates import Coordinates
from verl_pepo.storage import has_content, write_atomically


def score(
    file: Path,
    benchmark_name: str,
    out: Path | None = None,
    *,
    rule: str = "default",
    coordinates: str | None = None,
    model: str | None = None,
    processor_kwargs: dict[str, Any] | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    benchmark = Benchmark.named(benchmark_name)
    if coordinates != "resized" and (model or processor_kwargs is not None):
        raise UserError("--model and --processor-kwargs have no effect without --coordinates resized. Add that.")
    if overwrite and not out:
        raise UserError("--overwrite has no effect without --out. Name the file to write.")
    if out and has_content(out) and not overwrite:
        raise UserError(f"{out} exists. Choose another --out, or add --overwrite.")
    if not (responses := read_responses(file, encoding)):
        raise UserError(f"{file} is empty. Give a file with one response on each line.")
    if coordinates and not any(asks_for_box(benchmark.dataset, response.columns) for response in responses):
        raise UserError(f"--coordinates has no effect on {benchmark.dataset}, which has no boxes. Leave it out.")

    frame = _frame(coordinates, model, processor_kwargs) if coordinates else None
    responses = graded(responses, benchmark.dataset, rule, frame)
    if out:
        write_atomically(out, as_lines(response.row for response in responses))
    print(results_table({benchmark_name: BenchmarkResult.of(benchmark.name, responses)}))


def _frame(kind: str, model: str | None, processor_kwargs: dict[str, Any] | None) -> Coordinates:
    if not model:
        return Coordinates(kind)
    from verl_pepo.checkpoints.model import Model
    from verl_pepo.sampling.prompts import Prompter

    prompter = Prompter(Model.find(model), processor_kwargs)
    return Coordinates(kind, prompter.model.config_path, prompter.processor_kwargs)

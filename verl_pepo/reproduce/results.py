"""Our figures beside the paper's, as Markdown, with everything that sets ours apart."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from verl_pepo.checkpoints.run_origin import MODEL_PATH
from verl_pepo.evaluation.tables import markdown_table
from verl_pepo.reproduce.data import Dataset
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.runs import Runs
from verl_pepo.reproduce.tables import BACKBONES, QWEN, RECIPES

_ENGINE_OPTIONS = ("--backend", "--dtype")


def results(request: TableRequest, runs: Runs, datasets: Sequence[Dataset]) -> str:
    blocks = [f"## {request.table.title}"]
    if departures := list(_departures(request, datasets)):
        blocks += ["**This is not the paper's experiment:**", _listed(departures)]
    for backbone in request.backbones:
        papers = backbone if backbone in request.table.figures else QWEN
        ours = request.value_of(MODEL_PATH) or BACKBONES.get(backbone, backbone)
        theirs = "" if ours == BACKBONES[papers] else f" for {BACKBONES[papers]}"
        header = ["row", *(column.title for column in request.table.columns)]
        blocks += [
            f"Accuracy in % of {ours}, with the paper's{theirs} in brackets:",
            markdown_table(header, [[row, *_cells(request, runs, backbone, papers, row)] for row in request.rows]),
        ]
    return "\n\n".join([*blocks, _listed(list(_remarks(request, datasets)))])


def _cells(request: TableRequest, runs: Runs, backbone: str, papers: str, row: str) -> Iterator[str]:
    figures = request.table.figures[papers][row]
    for place, column in enumerate(request.table.columns):
        parts = [runs[backbone, row, training].accuracy(benchmark) for training, benchmark in column.parts]
        known = [part for part in parts if part is not None]
        ours = f"{fmean(known):.2f}" if known == parts else "-"
        yield f"{ours} ({figures[place]:.2f})" if figures else f"{ours} (collapsed)"


def _departures(request: TableRequest, datasets: Sequence[Dataset]) -> Iterator[str]:
    if path := request.value_of(MODEL_PATH):
        yield f"The model is {path}, in place of the recipe's."
    elif others := [backbone for backbone in request.backbones if backbone not in request.table.figures]:
        yield f"The model is {others[0]}, which this table of the paper does not have."
    overrides = {key: text for row in request.rows for key, text in request.departures(RECIPES[row].algorithm).items()}
    if settings := [text for key, text in overrides.items() if key != MODEL_PATH]:
        yield f"The paper's settings are overridden by `{' '.join(settings)}`."
    options = request.eval_options
    protocol = {key: value for key, value in request.sampling.items() if key not in _ENGINE_OPTIONS}
    protocol |= {"--limit": options.limit} if options.limit else {}
    protocol |= {"--rule": options.rule} if options.rule != "published" else {}
    if protocol:
        yield f"The paper's evaluation is overridden by `{' '.join(f'{k} {v}' for k, v in protocol.items())}`."
    for dataset in datasets:
        if files := [file for file in dataset.files if file.rows != file.papers_rows]:
            sizes = (f"{file.rows:,} {file.split.name} rows in place of {file.papers_rows:,}" for file in files)
            yield f"The data of {dataset.name} has {' and '.join(sizes)}."


def _remarks(request: TableRequest, datasets: Sequence[Dataset]) -> Iterator[str]:
    yield "Each of our figures comes from one run, at its last checkpoint. A dash is a result that is not there yet."
    yield from request.table.remarks
    if drawn := dict.fromkeys(dataset.data.dataset for dataset in datasets if dataset.data.is_drawn):
        yield f"The rows drawn from {' and '.join(drawn)} are not the paper's, which does not publish its draw."
    for dataset in (dataset for dataset in datasets if dataset.is_prepared):
        if not dataset.origin:
            yield f"{dataset.name} was prepared by hand."
        elif source := dataset.origin["source"]:
            yield f"{dataset.name} was prepared from {source}."


def _listed(lines: list[str]) -> str:
    return "\n".join(f"- {line}" for line in lines)

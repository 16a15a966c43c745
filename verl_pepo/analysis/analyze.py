"""`verl-pepo analyze`: get replies, measure their tokens, and write the report."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm

from verl_pepo.analysis import sources
from verl_pepo.analysis.measured import Measured
from verl_pepo.analysis.options import Options
from verl_pepo.analysis.pieces import Speller
from verl_pepo.analysis.probe import Probe
from verl_pepo.analysis.report.page import PAGE, check_empty, new_folder
from verl_pepo.analysis.report.selection import shown_questions
from verl_pepo.analysis.report.tokens import write_report
from verl_pepo.analysis.weights import weighed
from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.questions import Item, dataset_of, read_items
from verl_pepo.evaluation.replies import as_lines
from verl_pepo.gpus import USE_CPU, usable_gpus
from verl_pepo.methods import Similarity
from verl_pepo.methods.pepo import GATE_OPTIONS
from verl_pepo.methods.running import Checked
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend
from verl_pepo.storage import write_whole, writing_to

REPLIES = "replies.jsonl"


def analyze(model_name: str, data: Path, out: Path, options: Options | None = None, *, quiet: bool = False) -> Path:
    """Writes the report into `out`, which must be new or empty, and returns its page. `quiet` hides the progress."""
    options = options or Options()
    check_empty(out)
    gpus = usable_gpus(instead=USE_CPU)
    dataset = dataset_of(data)
    model = Model.find(model_name)
    pepo, protocol = options.pepo(model), options.protocol(model, dataset)
    prompter = Prompter(model, options.processor_kwargs)
    checked, n_layers = options.method(model), prompter.config.get_text_config().num_hidden_layers
    checked.rehearse()
    layers = Checked(pepo, f"algorithm.{pepo.section}").layers(n_layers)
    if Similarity in checked.signals:
        checked.layers(n_layers)
    if options.replies and options.processor_kwargs is None:
        sources.check_same_pictures(options.replies, prompter.processor_kwargs)
    surveyed = replace(protocol, samples=1, max_tokens=0) if options.replies else protocol
    job = Job(Benchmark(dataset, data.stem), surveyed, data, prompter, 0, options.limit)
    job.survey([])
    replies = sources.saved(options.replies, job) if options.replies else []
    items = partial(read_items, data, dataset, options.limit)
    progress = partial(tqdm, unit=" replies", mininterval=1, disable=quiet)
    dtype = "bfloat16" if gpus and gpus[0].has_bfloat16 else "float32"
    if not quiet:
        print(f"Analysing {model.path} in {dtype} on {gpus[0].name if gpus else 'the CPU'}", file=sys.stderr)
    settings = {
        "model": model.path,
        "data": str(data),
        "replies": options.replies and str(options.replies),
        "sampling": None if options.replies else asdict(protocol),
        "entropy_temperature": protocol.temperature,
        "dtype": dtype,
        "processor_kwargs": prompter.processor_kwargs,
        "pepo": {name: getattr(pepo, name) for name in (*GATE_OPTIONS, "measure")}
        | {"first_layer": layers[0], "last_layer": layers[-1]},
        "method": None if checked.method == pepo else {"name": checked.source, "options": asdict(checked.method)},
        "pepo_from_run": model.run_setting("algorithm.pepo") is not None,
        "overrides": list(options.overrides),
        "retokenized": sum(_length_differs(reply) for reply in replies),
    }

    with new_folder(out), _model_failures():
        backend = _load(job, out, dtype)
        if not options.replies:
            replies = list(progress(sources.sampled(job, backend), "sampling", len(job.missing)))
            write_whole(out / REPLIES, as_lines(reply.source.row for reply in replies))
        probe = Probe(backend.generator, prompter, pepo.similarity(), checked.signals, protocol.temperature)
        measuring = _measured(items(), replies, probe, Speller(prompter.processor.tokenizer))
        measured = weighed(list(progress(measuring, "measuring", len(replies))), checked)
        shown = shown_questions(items(), measured, {item.id: len(item.pictures) for item in items()})
        with writing_to(out):
            write_report(out, measured, shown, settings)
    return out / PAGE


def _load(job: Job, out: Path, dtype: str) -> Backend:
    with loadable(job.prompter.model, out, dtype) as weights:
        return Backend(Engine(weights, dtype, job.max_length, job.max_images), job.prompter)


def _measured(
    items: Iterable[Item], replies: Sequence[sources.Graded], probe: Probe, speller: Speller
) -> Iterator[Measured]:
    groups = defaultdict(list)
    for reply in replies:
        groups[reply.id].append(reply)
    for item in items:
        if group := groups[item.id]:
            for reply, signals in zip(group, probe.measure(item, [reply.token_ids for reply in group]), strict=True):
                pieces = speller.pieces(reply.token_ids)
                yield Measured(
                    item.id, reply.sample, reply.correct, bool(item.pictures), reply.token_ids, pieces, signals
                )


def _length_differs(reply: sources.Graded) -> bool:
    return reply.source.columns.get("tokens") not in (None, len(reply.token_ids))


@contextmanager
def _model_failures() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise UserError("The GPU is out of memory. Free it, or shrink the pictures with --processor-kwargs.") from None
    except FloatingPointError:
        raise UserError("The model's output is not finite. Use an earlier checkpoint.") from None

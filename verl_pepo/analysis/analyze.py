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
from verl_pepo.analysis.folder import Journal, check_usable, working_in
from verl_pepo.analysis.measured import Measured, Signals
from verl_pepo.analysis.options import Options
from verl_pepo.analysis.pieces import Speller
from verl_pepo.analysis.probe import Probe
from verl_pepo.analysis.report.page import PAGE
from verl_pepo.analysis.report.selection import shown_questions
from verl_pepo.analysis.report.tokens import write_report
from verl_pepo.analysis.weights import weighed
from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model, fingerprint
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.evaluation.evaluate import _identity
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
    """Returns the report's page. `out` is new, empty, or holds this report unfinished. `quiet` hides the progress."""
    options = options or Options()
    check_usable(out)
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
    progress = partial(_progress, quiet=quiet)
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
    guarded = {
        "data_fingerprint": fingerprint([data]),
        "replies_fingerprint": fingerprint([options.replies]) if options.replies else None,
        "limit": options.limit,
        **asdict(protocol),
        **{name: settings[name] for name in ("dtype", "processor_kwargs")},
        "template_kwargs": prompter.template_kwargs,
        **{f"algorithm.{pepo.section}.{name}": value for name, value in settings["pepo"].items()},
        "method": Path(checked.source).name,
        "method_options": settings["method"] and settings["method"]["options"],
        "signals": list(map(repr, checked.signals.values())),
    }

    with working_in(out, _identity(prompter), guarded) as (sampling, measuring), _model_failures():
        backend = _load(job, out, dtype)
        if not options.replies:
            replies = sources.sampled(job, backend, sampling, progress)
            write_whole(out / REPLIES, as_lines(reply.source.row for reply in replies))
        probe = Probe(backend.generator, prompter, pepo.similarity(), checked.signals, protocol.temperature)
        speller = Speller(prompter.processor.tokenizer)
        measured = weighed(_measured(items(), replies, probe, speller, measuring, progress), checked)
        shown = shown_questions(items(), measured, {item.id: len(item.pictures) for item in items()})
        with writing_to(out):
            write_report(out, measured, shown, settings)
    return out / PAGE


def _load(job: Job, out: Path, dtype: str) -> Backend:
    with loadable(job.prompter.model, out, dtype) as weights:
        return Backend(Engine(weights, dtype, job.max_length, job.max_images), job.prompter)


def _measured(
    items: Iterable[Item],
    replies: Sequence[sources.Graded],
    probe: Probe,
    speller: Speller,
    journal: Journal,
    progress: sources.Progress,
) -> list[Measured]:
    done = {(name, sample): Signals.unpacked(text, probe.asked) for name, sample, text in journal.recover()}
    groups, measured = defaultdict(list), []
    for reply in replies:
        groups[reply.id].append(reply)
    with progress("measuring", len(done), len(replies)) as bar:
        for item in items:
            if missing := [reply for reply in groups[item.id] if (item.id, reply.sample) not in done]:
                found = probe.measure(item, [reply.token_ids for reply in missing])
                for reply, signals in zip(missing, found, strict=True):
                    journal.append([item.id, reply.sample, signals.packed()])
                    done[item.id, reply.sample] = signals
                    bar.update()
            for reply in groups[item.id]:
                pieces, signals = speller.pieces(reply.token_ids), done[item.id, reply.sample]
                measured.append(
                    Measured(
                        item.id, reply.sample, reply.correct, bool(item.pictures), reply.token_ids, pieces, signals
                    )
                )
    return measured


def _progress(stage: str, done: int, total: int, *, quiet: bool) -> tqdm:
    if done and not quiet:
        print(f"{stage}: resuming after {done} of {total} responses", file=sys.stderr)
    return tqdm(desc=stage, initial=done, total=total, unit=" responses", mininterval=1, disable=quiet)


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

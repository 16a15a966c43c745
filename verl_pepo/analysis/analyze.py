"""`verl-pepo analyze`: get responses, measure their tokens, and write the report."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from verl_pepo.analysis import sources
from verl_pepo.analysis.folder import Journal, check_usable, working_in
from verl_pepo.analysis.measured import Measured, TokenValues
from verl_pepo.analysis.options import AnalyzeOptions
from verl_pepo.analysis.probe import Probe
from verl_pepo.analysis.report.page import PAGE
from verl_pepo.analysis.report.selection import shown_questions
from verl_pepo.analysis.report.tokens import write_report
from verl_pepo.analysis.visuals import written_in
from verl_pepo.analysis.weights import weighed
from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.provenance import checked_inputs, sampling_origin
from verl_pepo.evaluation.questions import Item, dataset_of, read_items
from verl_pepo.evaluation.responses import as_lines
from verl_pepo.evaluation.tools import Tools
from verl_pepo.gpus import USE_CPU, usable_gpus
from verl_pepo.methods.dry_run import dry_run
from verl_pepo.methods.loading import Default
from verl_pepo.methods.pepo import GATE_OPTIONS
from verl_pepo.methods.running import Checked
from verl_pepo.models.chat import check_can_prompt
from verl_pepo.origin import Content, Origin
from verl_pepo.pieces import Speller
from verl_pepo.redaction import redacted
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend
from verl_pepo.storage import write_atomically, writing_to
from verl_pepo.terminal_text import inform
from verl_pepo.workers.views import other_image

RESPONSES = "replies.jsonl"
_DONORS = 64  # the first questions, from which a view draws another image


def analyze(
    model_name: str, data: Path, out: Path, options: AnalyzeOptions | None = None, *, quiet: bool = False
) -> Path:
    """Returns the report's page. `out` is new, empty, or holds this report unfinished. `quiet` hides the progress."""
    options = options or AnalyzeOptions()
    check_usable(out)
    gpus = usable_gpus(instead=USE_CPU)
    dataset = dataset_of(data)
    model = Model.find(model_name)
    pepo, protocol = options.pepo(model), options.protocol(model, dataset)
    prompter = Prompter(model, options.processor_kwargs)
    check_can_prompt(prompter.processor, prompter.template_kwargs, model.config_path)
    checked, n_layers = options.method(model), prompter.config.get_text_config().num_hidden_layers
    dry_run(checked)
    Checked(pepo, f"algorithm.{pepo.section}").check_layers(n_layers)
    checked.check_layers(n_layers)
    layers = pepo.similarity().layers(n_layers)
    if options.responses and options.processor_kwargs is None:
        sources.check_same_images(options.responses, prompter)
    surveyed = replace(protocol, samples=1, max_tokens=0) if options.responses else protocol
    tools = Tools(prompter) if options.responses else Tools.chosen(prompter, options.tools)
    job = Job(Benchmark(dataset, data.stem), surveyed, data, prompter, 0, options.limit, tools)
    job.survey([])
    responses = sources.saved(options.responses, job) if options.responses else []
    items = partial(read_items, data, dataset, options.limit)
    if checked.views:
        with_tools = bool(tools.toolbox) or any(response.has_tools for response in responses)
        _check_has_views(checked, prompter, items(), with_tools)
    progress = partial(_progress, quiet=quiet)
    dtype = "bfloat16" if gpus and gpus[0].has_bfloat16 and not model.needs_float32 else "float32"
    if not quiet:
        inform(f"Analysing {model.path} in {dtype} on {gpus[0].name if gpus else 'the CPU'}")
    settings = {
        "model": model.path,
        "data": str(data),
        "replies": options.responses and str(options.responses),
        "sampling": None if options.responses else asdict(protocol),
        "tools": tools.settings(),
        "entropy_temperature": protocol.temperature,
        "dtype": dtype,
        "processor_kwargs": prompter.processor_kwargs,
        "pepo": {name: getattr(pepo, name) for name in (*GATE_OPTIONS, "measure")}
        | {"first_layer": layers[0], "last_layer": layers[-1]},
        "method": None if checked.method == pepo else {"name": checked.source, "options": asdict(checked.method)},
        "pepo_from_run": model.run_setting("algorithm.pepo") is not None,
        "overrides": list(options.overrides),
        "retokenized": sum(_length_differs(response) for response in responses),
    }

    origin = _origin(settings, replace(job, protocol=protocol), checked, options)
    with working_in(out, origin) as (sampling, measuring), _model_failures():
        backend = _load(job, out, dtype)
        if not options.responses:
            responses = sources.sampled(job, tools, backend, out, sampling, progress)
            if not quiet:
                tools.report("sampling")
            write_atomically(out / RESPONSES, as_lines(response.source.row for response in responses))
        probe = Probe(backend.generator, prompter, pepo.similarity(), checked.passes, protocol.temperature)
        speller = Speller(prompter.processor.tokenizer)
        needs_other = any(view.needs_other for view in checked.views)
        donors = [item.messages for item in islice(read_items(data, dataset), _DONORS)] if needs_other else []
        measured = _measured(items(), responses, probe, checked, speller, measuring, progress, donors)
        measured = weighed(measured, checked, speller)
        saved = {(response.id, response.sample): response for response in responses}
        shown = shown_questions(items(), measured, lambda item, sample: saved[item.id, sample].as_seen(item)[1].images)
        with writing_to(out):
            write_report(out, measured, shown, redacted(settings))
    return out / PAGE


def _origin(settings: Mapping[str, Any], job: Job, checked: Checked, options: AnalyzeOptions) -> Origin:
    """Returns what must stay the same for a report to resume."""
    measuring = {
        "seed": None,  # it is always 0
        "limit": options.limit,
        **{f"algorithm.{Default.section}.{name}": value for name, value in settings["pepo"].items()},
        # Not a method's file, so that a fault in its weights() can be corrected without measuring again.
        "method": Path(checked.source).name,
        "method_options": settings["method"] and settings["method"]["options"],
        "signals": list(map(repr, checked.columns)),
    }
    origin = sampling_origin(job, checked_inputs(job.prompter.model), settings["dtype"], measuring)
    if options.responses:
        origin.inputs["responses"] = Content.of(options.responses, [options.responses])
    return origin


def _load(job: Job, out: Path, dtype: str) -> Backend:
    with loadable(job.prompter.model, out, dtype, "transformers") as (weights, adapter):
        return Backend(Engine(weights, dtype, job.max_length, job.max_images, adapter=adapter), job.prompter)


def _measured(
    items: Iterable[Item],
    responses: Sequence[sources.Graded],
    probe: Probe,
    checked: Checked,
    speller: Speller,
    journal: Journal,
    progress: sources.Progress,
    donors: list[list[dict]],
) -> list[Measured]:
    done = {(name, sample): TokenValues.unpacked(text, checked.columns) for name, sample, text in journal.recover()}
    groups, measured = sources.by_question(responses), []
    with progress("measuring", len(done), len(responses)) as bar:
        for item in items:
            seen = {response.sample: response.as_seen(item) for response in groups[item.id]}
            missing = [(sample, *shown) for sample, shown in seen.items() if (item.id, sample) not in done]
            for messages, run in groupby(missing, itemgetter(1)):
                samples, _, drawn = zip(*run, strict=True)
                other = other_image(messages, donors.__getitem__, len(donors), "analysis") if donors else None
                found = probe.measure(item._replace(messages=messages), drawn, other)
                for sample, signals in zip(samples, found, strict=True):
                    journal.append([item.id, sample, signals.packed()])
                    done[item.id, sample] = signals
                    bar.update()
            for response in groups[item.id]:
                (_, tokens), signals = seen[response.sample], done[item.id, response.sample]
                pieces = speller.pieces(tokens.token_ids, tokens.written)
                verdict = item.id, response.sample, response.correct
                measured.append(Measured(*verdict, tokens.token_ids, written_in(tokens), pieces, signals))
    return measured


def _check_has_views(checked: Checked, prompter: Prompter, items: Iterable[Item], with_tools: bool) -> None:
    """Refuses what training would refuse."""
    method, hides = checked.source, any(view.absent == "attention" for view in checked.views)
    if hides and (obstacle := prompter.family.obstacle_to_hiding(prompter.config)):
        raise UserError(f"{method} hides the images, which {prompter.family.name} cannot: it has {obstacle}.")
    if with_tools or any(item.videos for item in items):
        kind = "responses with tools" if with_tools else "rows with a video"
        raise UserError(
            f"{method} changes the prompt's images, so it takes no {kind}. Give algorithm={Default.estimators[0]} for "
            "PEPO's weights."
        )


def _progress(stage: str, done: int, total: int, *, quiet: bool) -> tqdm:
    if done and not quiet:
        print(f"{stage}: resuming after {done} of {total} responses", file=sys.stderr)
    return tqdm(desc=stage, initial=done, total=total, unit=" responses", mininterval=1, disable=quiet)


def _length_differs(response: sources.Graded) -> bool:
    return not response.has_tools and response.source.columns.get("tokens") not in (None, len(response.token_ids))


@contextmanager
def _model_failures() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise UserError("The GPU is out of memory. Free it, or shrink the images with --processor-kwargs.") from None
    except FloatingPointError:
        raise UserError("The model's output is not finite. Use an earlier checkpoint.") from None

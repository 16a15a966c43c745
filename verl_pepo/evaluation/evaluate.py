"""`verl-pepo eval`: sample the responses that are still missing, grade them all, and print the table."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model
from verl_pepo.checkpoints.run_origin import vllm_settings
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import PROTOCOLS, Benchmark
from verl_pepo.evaluation.folder import EvalFolder, responses_file
from verl_pepo.evaluation.grading import graded, grader_of
from verl_pepo.evaluation.job import Job, Row, progress_bar
from verl_pepo.evaluation.options import EvalOptions
from verl_pepo.evaluation.provenance import checked_inputs, image_probe, sampling_origin
from verl_pepo.evaluation.responses import Response, read_responses
from verl_pepo.evaluation.tables import BenchmarkResult, results_table
from verl_pepo.evaluation.tools import Tools
from verl_pepo.gpus import INSTALL_GPU, USE_CPU, WITHOUT_VLLM, Gpu, check_bfloat16, usable_gpus
from verl_pepo.models.chat import check_can_prompt
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.storage import locked
from verl_pepo.terminal_text import inform


def evaluate(
    model_name: str, benchmark_names: Sequence[str], data: Path, out: Path | None, options: EvalOptions
) -> None:
    benchmarks = list(dict.fromkeys(map(Benchmark.named, benchmark_names)))
    options.protocols(benchmarks)  # before anything is loaded
    files = [benchmark.file_in(data) for benchmark in benchmarks]
    if len(set(files)) < len(files):
        raise UserError(f"{data} has one file for several benchmarks. Give a folder with one for each.")
    for benchmark in benchmarks:
        grader_of(benchmark.dataset, options.rule)
    gpus = usable_gpus(instead=USE_CPU)
    backend_name = options.backend or _default_backend(gpus, options)
    if options.vllm_kwargs is not None and backend_name != "vllm":
        raise UserError("--vllm-kwargs has no effect on Transformers. Leave it out, or add --backend vllm.")

    model = Model.find(model_name)
    dtype = options.dtype or ("bfloat16" if gpus and not model.needs_float32 else "float32")
    if dtype == "bfloat16":
        check_bfloat16(gpus, "Add --dtype float32.")
        model.check_survives_16_bits("Leave out --dtype, or evaluate the run itself.")
    prompter = Prompter(model, options.processor_kwargs)
    check_can_prompt(prompter.processor, prompter.template_kwargs, model.config_path)
    tools = Tools.chosen(prompter, options.tools)
    inputs = checked_inputs(model)
    protocols = options.protocols(benchmarks, model.run_setting("data.max_response_length"))
    jobs = [
        Job(benchmark, protocol, file, prompter, options.seed or 0, options.limit, tools)
        for benchmark, protocol, file in zip(benchmarks, protocols, files, strict=True)
    ]
    out = out or Path("runs", f"eval-{model.label}")
    place = gpus[0].name if gpus else "the CPU"
    inform(f"Evaluating {model.path} with {backend_name} in {dtype} on {place}, into {out}")
    if tools.toolbox:
        inform(f"The model can call: {', '.join(tools.toolbox.names)}")
    with locked(out):
        folder, probe = EvalFolder(out, inputs), image_probe(prompter)
        settings = {"backend": backend_name, "vllm_kwargs": vllm_settings(options.vllm_kwargs)}
        for job in jobs:
            if options.max_tokens is None:
                _settle_limit(job, folder)
            job.survey(folder.resume(job.benchmark.name, sampling_origin(job, inputs, dtype, settings), probe))
        if unfinished := [job for job in jobs if job.missing]:
            with loadable(model, out, dtype, backend_name) as (weights, adapter):
                longest, most = max(job.max_length for job in jobs), max(job.max_images for job in jobs)
                videos = max(job.max_videos for job in jobs)
                engine = Engine(weights, dtype, longest, most, options.vllm_kwargs or {}, videos, adapter)
                backend = import_module(f"verl_pepo.sampling.{backend_name}").Backend(engine, prompter)
                for job in unfinished:
                    _save(job, job.sample(backend, options.batch_size or backend.batch_size, out), folder)
        results = {job.benchmark.name: _finish(job, folder, options.rule) for job in jobs}
    print(results_table(results))


def _default_backend(gpus: list[Gpu], options: EvalOptions) -> str:
    if not gpus:
        return "transformers"
    if find_spec("vllm") or options.vllm_kwargs is not None:
        return "vllm"
    inform(f"vLLM is not installed, so `eval` samples with {WITHOUT_VLLM}. {INSTALL_GPU}")
    return "transformers"


def _settle_limit(job: Job, folder: EvalFolder) -> None:
    """Says where the run's response limit is not the benchmark's. A folder that was begun at the latter keeps it."""
    name = job.benchmark.name
    limit, usual = job.protocol.max_tokens, PROTOCOLS[job.benchmark.dataset].max_tokens
    if limit == usual:
        return
    if name in folder.origins and folder.origins[name].settings.get("max_tokens") == usual:
        job.protocol = replace(job.protocol, max_tokens=usual)
        inform(f"{name} was begun with at most {usual} tokens, and goes on so. A new --out gets the run's {limit}.")
    else:
        inform(
            f"{name}: responses have at most {limit} tokens, as in the run. --max-tokens {usual} gives the benchmark's."
        )


def _save(job: Job, batches: Iterable[list[Row]], folder: EvalFolder) -> None:
    name = job.benchmark.name
    total = len(job.ids) * job.protocol.samples
    with progress_bar(name, total - len(job.missing), total) as bar:
        for rows in batches:
            folder.append(name, rows)
            bar.update(len(rows))
    job.tools.report(name)


def _finish(job: Job, folder: EvalFolder, rule: str) -> BenchmarkResult:
    name = job.benchmark.name
    saved = read_responses(responses_file(folder.path, name))
    responses = [
        Response(response.where, response.row | job.question_columns.get(response.columns["id"], {}))
        for response in saved
    ]
    responses = graded(responses, job.benchmark.dataset, rule)
    result = BenchmarkResult.of(name, [response for response in responses if response.columns["id"] in job.ids])
    folder.finish(name, responses, result.as_json() | {"rule": rule})
    return result

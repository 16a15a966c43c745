"""`verl-pepo eval`: sample the replies that are still missing, grade them all, and print the table."""

import sys
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

from tqdm import tqdm

from verl_pepo.checkpoints.export import loadable
from verl_pepo.checkpoints.model import Model, fingerprint
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.evaluation.folder import Folder, replies_file
from verl_pepo.evaluation.grading import graded, grader_of
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.options import Options
from verl_pepo.evaluation.replies import read_replies
from verl_pepo.evaluation.tables import Result, results_table
from verl_pepo.evaluation.tools import Tools
from verl_pepo.gpus import INSTALL_GPU, USE_CPU, WITHOUT_VLLM, Gpu, check_bfloat16, usable_gpus
from verl_pepo.models.chat import check_can_prompt
from verl_pepo.sampling import Engine
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.storage import locked


def evaluate(model_name: str, benchmark_names: Sequence[str], options: Options) -> None:
    benchmarks = list(dict.fromkeys(map(Benchmark.named, benchmark_names)))
    protocols = options.protocols(benchmarks)
    files = [benchmark.file_in(options.data) for benchmark in benchmarks]
    if len(set(files)) < len(files):
        raise UserError(f"{options.data} has one file for several benchmarks. Give a folder with one for each.")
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
    tools, weights_identity = Tools.chosen(prompter, options.tools), identity(prompter)
    jobs = [
        Job(benchmark, protocol, file, prompter, options.seed or 0, options.limit, tools)
        for benchmark, protocol, file in zip(benchmarks, protocols, files, strict=True)
    ]
    out = options.out or Path("runs", f"eval-{model.label}")
    place = gpus[0].name if gpus else "the CPU"
    print(f"Evaluating {model.path} with {backend_name} in {dtype} on {place}, into {out}", file=sys.stderr)
    if tools.toolbox:
        print(f"The model can call: {', '.join(tools.toolbox.names)}", file=sys.stderr)
    with locked(out):
        folder = Folder(out, weights_identity)
        for job in jobs:
            settings = _settings(job) | {"backend": backend_name, "dtype": dtype, "tools": tools.settings()}
            job.survey(folder.resume(job.benchmark.name, settings | model.rounding_in(dtype)))
        if unfinished := [job for job in jobs if job.missing]:
            with loadable(model, out, dtype, backend_name) as (weights, adapter):
                longest, most = max(job.max_length for job in jobs), max(job.max_images for job in jobs)
                videos = max(job.max_videos for job in jobs)
                engine = Engine(weights, dtype, longest, most, options.vllm_kwargs or {}, videos, adapter)
                backend = import_module(f"verl_pepo.sampling.{backend_name}").Backend(engine, prompter)
                for job in unfinished:
                    _sample(job, tools, backend, folder, options.batch_size or backend.batch_size)
        results = {job.benchmark.name: _finish(job, folder, options.rule) for job in jobs}
    print(results_table(results))


def _default_backend(gpus: list[Gpu], options: Options) -> str:
    if not gpus:
        return "transformers"
    if find_spec("vllm") or options.vllm_kwargs is not None:
        return "vllm"
    print(f"vLLM is not installed, so `eval` samples with {WITHOUT_VLLM}. {INSTALL_GPU}", file=sys.stderr)
    return "transformers"


def identity(prompter: Prompter) -> dict[str, str]:
    model = prompter.model
    if not Path(model.path).is_dir():
        return {"name": model.path, "fingerprint": f"{model.path}@{prompter.config._commit_hash}"}
    if not (files := model.weight_files()):
        raise UserError(f"{model.path} holds no weights. Give a whole model's folder, or a run or checkpoint.")
    return {"name": model.path, "fingerprint": fingerprint(files)}


def _settings(job: Job) -> dict[str, Any]:
    """Whatever a reply depends on, besides the weights."""
    return asdict(job.protocol) | {
        "seed": job.seed if job.protocol.temperature else None,
        "data_fingerprint": fingerprint([job.file]),
        "processor_kwargs": job.prompter.processor_kwargs,
        "template_kwargs": job.prompter.template_kwargs,
    }


def _sample(job: Job, tools: Tools, backend: Any, folder: Folder, batch_size: int) -> None:
    name, total, pending = job.benchmark.name, len(job.ids) * job.protocol.samples, job.requests()
    if saved := total - len(job.missing):
        print(f"{name}: resuming after {saved} of {total} responses", file=sys.stderr)
    with tqdm(desc=name, total=total, initial=saved, unit=" responses", mininterval=1) as progress:
        while batch := list(islice(pending, batch_size)):
            rows, requests, messages = zip(*batch, strict=True)
            replies = zip(rows, tools.sample(backend, requests, messages, job.protocol), strict=True)
            folder.append(
                name, [job.completed(row, reply) | tools.columns(reply, folder.path) for row, reply in replies]
            )
            progress.update(len(batch))
    tools.report(name)


def _finish(job: Job, folder: Folder, rule: str) -> Result:
    name = job.benchmark.name
    replies = graded(read_replies(replies_file(folder.path, name)), job.benchmark.dataset, rule)
    result = Result.of(name, [reply for reply in replies if reply.columns["id"] in job.ids])
    folder.finish(name, replies, result.as_json() | {"rule": rule})
    return result

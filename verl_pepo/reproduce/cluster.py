"""Submits the whole command to a Ray cluster as one job, and gives `eval` a GPU on any node."""

import asyncio
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from omegaconf import OmegaConf

from verl_pepo.errors import UserError
from verl_pepo.launch.config import CONFIG_DIR
from verl_pepo.network import unreachable_cluster
from verl_pepo.reproduce.request import TableRequest

_RUNTIME_ENV = CONFIG_DIR / "runtime_env.yaml"


def submit_command(address: str, request: TableRequest) -> list[str]:
    """Returns the command of Ray's that does what `submit` does."""
    return ["ray", "job", "submit", f"--address={address}", f"--runtime-env={_RUNTIME_ENV}", "--", *_entry(request)]


def submit(address: str, request: TableRequest) -> None:
    """Shows the job's output until it ends. The job does not depend on this process."""
    from ray.job_submission import JobStatus, JobSubmissionClient

    os.environ["RAY_API_SERVER_ADDRESS"] = address  # or RAY_ADDRESS would outrank it
    try:
        client = JobSubmissionClient(address)
        runtime_env: Any = OmegaConf.to_container(OmegaConf.load(_RUNTIME_ENV))
        job = client.submit_job(entrypoint=shlex.join(_entry(request)), runtime_env=runtime_env)
    except Exception as error:  # Ray's client shares no base class for a refused or failed request
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise UserError(f"Cannot submit to {address} ({cause}). Check the address and the cluster's token.") from None
    control = f"`ray job logs --follow --address={address} {job}` shows it, and `ray job stop` stops it"
    print(f"Submitted. The job goes on if this command ends: {control}.", file=sys.stderr)

    async def follow() -> None:
        async for text in client.tail_job_logs(job):
            print(text, end="", flush=True)

    try:
        asyncio.run(follow())
        status = client.get_job_status(job)
    except Exception:  # as above
        status = JobStatus.RUNNING
    if not status.is_terminal():
        raise UserError(f"The connection to the job was lost, and it may still be running: {control}.")
    if status != JobStatus.SUCCEEDED:
        raise UserError(f"The job {job} has {status.lower()}. The same command resumes it.")


def _entry(request: TableRequest) -> list[str]:
    return [
        *("python", "-m", "verl_pepo", "reproduce", request.table_name, *request.overrides, f"--out={request.out}"),
        *(f"--row={row}" for row in request.chosen_rows),
        *(f"--source={dataset}={source}" for dataset, source in request.sources.items()),
        *([f"--eval-args={shlex.join(request.eval_arguments)}"] if request.eval_arguments else []),
    ]


def on_a_node(address: str, gpus: int, command: Sequence[str]) -> list[str]:
    """Returns Python's arguments for running one of our commands as a Ray task. A job's own node may have no GPU."""
    return ["-m", __name__, address, str(gpus), *command]


def _run_as_task(address: str, gpus: int, command: Sequence[str]) -> int:
    import ray

    def run() -> int:
        return subprocess.run([sys.executable, "-m", "verl_pepo", *command], check=False).returncode

    try:
        ray.init(address, logging_level="ERROR")
    except ConnectionError as error:
        raise unreachable_cluster(error) from None
    counts = [int(node["Resources"].get("GPU", 0)) for node in ray.nodes() if node["Alive"]]
    if max(counts) < gpus:  # Ray would wait for ever
        raise UserError(f"`eval` needs {gpus} GPU(s) on one node, and the cluster's nodes have {counts}. Add a node.")
    task: Any = ray.remote(run)
    try:
        return ray.get(task.options(num_gpus=gpus, max_retries=0).remote())
    except ray.exceptions.RayError as error:
        raise UserError(f"The evaluation's worker ended: {str(error).strip().splitlines()[-1]}") from None


if __name__ == "__main__":
    try:
        sys.exit(_run_as_task(sys.argv[1], int(sys.argv[2]), sys.argv[3:]))
    except UserError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)

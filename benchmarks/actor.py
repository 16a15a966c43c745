"""The actor's share of a step (old log-probs, reference, update): stock veRL running GRPO against ours running PEPO.

Both are real workers without Ray, with a frozen tower, fused AdamW and gradient checkpointing, on the same batches.
Every step has new images. With VERL_PLATFORM=nvidia it uses all GPUs and the model's full size, and each variant then
holds about 75 GB, divided over the ranks. `make benchmark-gpu` runs it on one GPU.
"""

import argparse
import os
import random
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import torch
import torch.distributed as dist
from omegaconf import DictConfig

from benchmarks import scaled_model
from benchmarks.scaled_model import GROUP, Shape
from benchmarks.timing import ratio
from tests import processes
from tests.workers.actor_step import ACTOR, MODEL, PACKED, SAVINGS, Response, as_batch, build_actor, nested, only
from verl_pepo import token_advantages, token_weights
from verl_pepo.config.resolve import apply, fit_to_model, writable
from verl_pepo.gpus import usable_gpus
from verl_pepo.launch.config import load_config
from verl_pepo.launch.resolve import fit_of
from verl_pepo.launch.shape import Shape as ModelShape
from verl_pepo.launch.substitutes import substitutes
from verl_pepo.models import families

STOCK, DEFAULTS = "stock veRL", "the defaults"


def configured(model: Path, savings: tuple[str, ...] | None, args: argparse.Namespace) -> DictConfig:
    overrides = [
        f"hardware={'gpu' if processes.ON_GPU else 'cpu'}",
        f"{MODEL}.path={model}",
        f"{MODEL}.enable_gradient_checkpointing=true",
        f"{ACTOR}.optim.total_training_steps=100",
        *PACKED * args.packed,
        *(only(*savings or ()) if savings != SAVINGS else ()),
        f"trainer.n_gpus_per_node={args.ranks}",
        *[f"{ACTOR}.ppo_micro_batch_size_per_gpu={args.micro_batch}"] * (savings is None),
    ]
    config = load_config(overrides)
    apply(config, substitutes(config, overrides))
    if savings is not None:
        size_passes(config, overrides)
    return config


def size_passes(config: DictConfig, overrides: list[str]) -> None:
    """Sets the token budget, as the launch would on this machine."""
    hf_config = fit_to_model(config)
    shape = ModelShape.of(hf_config, config.actor_rollout_ref.model)
    gpus = usable_gpus() if config.trainer.device == "cuda" else []
    apply(config, fit_of(overrides, hf_config, shape, gpus).budgets(config, overrides))


def build(config: DictConfig, is_ours: bool) -> Any:
    """A worker, and for ours the plan of a step."""
    from verl.workers.engine_workers import ActorRolloutRefWorker

    from verl_pepo.config.plan import StepPlan, make_plan
    from verl_pepo.patches import frozen_vision_tower, loopback_rendezvous, unfused_adamw

    if is_ours:
        worker, hf_config = build_actor(config, with_reference=True)
        plan = make_plan(config, hf_config)
        return worker, StepPlan(plan, 1, 1, logs_similarity=True, single_pass=plan.savings.single_pass)
    loopback_rendezvous.apply()
    worker = ActorRolloutRefWorker(writable(config).actor_rollout_ref, "actor")
    worker.role += "_ref"
    worker.init_model()
    engine = worker.actor.engine
    frozen_vision_tower.freeze([engine.module.model.visual], engine.engine_config)
    unfused_adamw.fuse(engine.optimizer)
    return worker, None


def groups(processor: Any, shape: Shape, count: int, rng: random.Random) -> list[Response]:
    """Responses of nearly one length, so that the CPU's padded baseline wastes little that a packed one would not."""
    rows = []
    for group in range(count):
        image, text = scaled_model.question(shape, rng)
        message = {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": text}]}
        prompt = processor.apply_chat_template([message], add_generation_prompt=True)
        ids = processor(text=[prompt], images=[image]).input_ids[0]
        assert len(ids) == shape.prompt, len(ids)
        for at in range(GROUP):
            tokens = rng.choices(range(256), k=shape.response + at % 3 - 1)
            rows.append(Response(group, at % 2, list(ids), tokens, [1] * len(tokens), [image], {}))
    return rows


def dealt(rows: list[Response], savings: tuple[str, ...] | None) -> list[Response]:
    """This rank's rows. As in a run, only shared prompts keep a group on one rank."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    share = len(rows) // ranks
    return rows[rank * share : (rank + 1) * share] if "shared_prompts" in (savings or ()) else rows[rank::ranks]


def step(worker: Any, plan: Any, rows: list[Response]) -> float:
    from verl.workers.utils.padding import response_from_nested, response_to_nested

    from verl_pepo.config.plan import SIMILARITY
    from verl_pepo.workers.signals import PLAN

    processor, total = worker.actor.model_config.processor, len(rows) * dist.get_world_size()
    asked, is_single = {PLAN: plan} if plan else {}, bool(plan and plan.single_pass)
    old = as_batch(rows, processor, calculate_entropy=True, compute_loss=False, **asked)
    reference = as_batch(rows, processor, compute_loss=False)
    update = as_batch(rows, processor, global_batch_size=total, mini_batch_size=total, **asked)
    mask, group_advantages = update["response_mask"], torch.tensor([row.reward - 0.5 for row in rows])
    update["advantages"] = nested(value * row for value, row in zip(group_advantages, mask.unbind(), strict=True))

    dist.barrier()
    start = time.perf_counter()
    if not is_single:
        output = worker.compute_log_prob(old)
        update["old_log_probs"] = response_from_nested(output["log_probs"], mask)
    update["ref_log_prob"] = response_from_nested(worker.compute_ref_log_prob(reference)["log_probs"], mask)
    if plan and not is_single:
        signals = output[SIMILARITY], response_from_nested(output["entropy"], mask), mask
        similarity, entropy, padded_mask = (signal.to_padded_tensor(0) for signal in signals)
        weights = token_weights(similarity, entropy, padded_mask)
        advantages = token_advantages(group_advantages, weights, padded_mask, strength=1.0)
        update["advantages"] = response_to_nested(advantages, mask)
    worker.update_actor(update)
    if is_single:
        worker.compute_log_prob(old)
    dist.barrier()
    assert getattr(worker.actor.engine, "sharing_passed", None) is not False, "shared prompts failed their self-check"
    return time.perf_counter() - start


def measure(model: Path, variants: dict[str, Any], args: argparse.Namespace) -> dict[str, dict[str, list[float]]]:
    torch.set_num_threads(max(1, len(os.sched_getaffinity(0)) // args.ranks))
    families()  # they note Transformers' attention before the stock worker replaces it
    workers = {name: build(configured(model, savings, args), name != STOCK) for name, savings in variants.items()}
    processor, rng = workers[STOCK][0].actor.model_config.processor, random.Random(0)
    seconds: dict[str, dict[str, list[float]]] = {}
    for label, shape in (scaled_model.FULL_SHAPES if processes.ON_GPU else scaled_model.SCALED_SHAPES).items():
        batches = (groups(processor, shape, args.prompts * args.ranks, rng) for _ in range(1 + args.rounds))
        rounds = [
            {name: step(*worker, dealt(rows, variants[name])) for name, worker in workers.items()} for rows in batches
        ]
        seconds[f"{label}, {shape}"] = {name: [times[name] for times in rounds[1:]] for name in workers}
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=torch.cuda.device_count() if processes.ON_GPU else 1)
    parser.add_argument("--prompts", type=int, default=1, help="on each rank")
    parser.add_argument("--micro-batch", type=int, default=2, help="stock veRL's, in responses")
    parser.add_argument("--packed", action="store_true", help="on the CPU: the GPU's path, with a plain-torch kernel")
    parser.add_argument("--rounds", type=int, default=5, help="timed steps, after one that warms up")
    parser.add_argument("--each", action="store_true", help="also no saving, and each saving alone")
    args = parser.parse_args()
    if args.packed and processes.ON_GPU:
        parser.error("--packed is for the CPU. On GPUs batches are packed wherever flash-attn is installed.")
    os.environ.setdefault("VERL_PLATFORM", "cpu")
    os.environ.update(GLOO_SOCKET_IFNAME="lo")

    variants: dict[str, Any] = {STOCK: None}
    if args.each:
        variants |= {"no saving": ()} | {name: (name,) for name in SAVINGS}
    variants |= {DEFAULTS: SAVINGS}
    with tempfile.TemporaryDirectory() as folder:
        model = scaled_model.save_model(scaled_model.FULL if processes.ON_GPU else scaled_model.SCALED, Path(folder))
        results = processes.in_ranks(measure, model, variants, args, ranks=args.ranks, timeout=7200)[0]
    for label, seconds in results.items():
        print(f"{label}, on {args.ranks} rank(s): ", end="")
        print(f"{STOCK} takes {median(seconds[STOCK]):.2f} s")
        for name in list(variants)[1:]:
            print(f"  {name:16} {ratio(seconds[STOCK], seconds[name])}")


if __name__ == "__main__":
    main()

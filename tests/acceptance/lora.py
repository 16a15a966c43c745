"""After 20 steps under `hardware=gpu_24gb`, how much of the actor's change reaches the rollout and `eval`.

bfloat16 adds noise to every log-prob. So each change is projected on the exact one, that of the policy in float32, and
a share is the ratio of a sampler's projection to the actor's.
"""

import asyncio
from types import SimpleNamespace
from unittest.mock import patch

import torch

from benchmarks import runs
from benchmarks.stages import Figure, checked
from tests.processes import isolated
from tests.tiny_models import save_tiny
from tests.workers.actor_step import ACTOR, MODEL, as_batch, build_actor, nested, responses
from verl_pepo.checkpoints import run_folder
from verl_pepo.checkpoints.export import export, loadable
from verl_pepo.checkpoints.model import Model
from verl_pepo.models import load_processor
from verl_pepo.sampling import Engine, Rendered, Request, Sampling
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend

STEPS, TOKENS, LEAST = 20, 128, 0.95
# An adapter's update shrinks with the root of the width. At this rate, a tiny model's is as small as the 3B model's.
AS_IF_WIDE = f"{ACTOR}.optim.lr=2.5e-6"
NAIVE = "merged and rounded to nearest, for comparison"


def reaches_the_samplers(machine):
    folder = machine.work / "lora"
    model = save_tiny("qwen2_5_vl", folder / "model")
    for name, share in shares(machine, model, folder, AS_IF_WIDE).items():
        name, value = f"share of the change: {name}", f"{share:.1%}"
        yield Figure(name, value) if NAIVE in name else checked(name, value, f"above {LEAST:.0%}", share > LEAST)


def shares(machine, model, folder, *overrides, tokens=TOKENS):
    paths = runs.quoted({f"{MODEL}.path": model, "trainer.default_local_dir": folder / "run"})
    more = "actor_rollout_ref.rollout.name=transformers", f"{ACTOR}.optim.total_training_steps=262"
    config = machine.config([*machine.overrides("gpu_24gb"), *paths, *more, *overrides])
    rows = responses(load_processor(str(model)), images=(1, 1), lengths=(tokens,))
    for row in rows:  # the rewarded responses have tokens of their own, so that there is something to learn
        row.response_ids = [100 + token % 4 + 4 * int(row.reward) for token in row.response_ids]
    actor, config, messages = isolated(_train, config, rows, timeout=3600)

    def evaluated(name, dtype):
        prompter = Prompter(found := Model.find(str(name)))
        with loadable(found, folder, dtype, "transformers") as (weights, adapter):
            return _log_probs(Backend(Engine(weights, dtype, 0, 1, adapter=adapter), prompter).generator, rows)

    for dtype in ("float32", "bfloat16"):
        export(str(folder / "run" / "global_step_1"), folder / dtype, dtype)
    exact, base = evaluated(folder / "float32", "float32") - evaluated(model, "float32"), evaluated(model, "bfloat16")
    changes = {
        "the rollout": _rollouts_change(config, messages, rows),
        "eval of the run": evaluated(folder / "run" / "global_step_1", "bfloat16") - base,
        "eval of its export, in float32": exact,
        "eval of its export with --dtype bfloat16": evaluated(folder / "bfloat16", "bfloat16") - base,
        NAIVE: evaluated(folder / "float32", "bfloat16") - base,
    }
    return {name: float(change @ exact / (actor @ exact)) for name, change in changes.items()}


def _train(config, rows):
    """The change in the actor's log-probs, the completed config, and its messages to the rollout before and after."""
    from verl.workers.utils.padding import response_from_nested

    worker, _ = build_actor(config)
    processor = worker.actor.model_config.processor

    def log_probs():
        batch = as_batch(rows, processor, compute_loss=False)
        return response_from_nested(worker.compute_log_prob(batch)["log_probs"], batch["response_mask"])

    before, first = log_probs(), messages_to_the_rollout(worker, config)
    for _ in range(STEPS):
        batch = as_batch(rows, processor, global_batch_size=len(rows), mini_batch_size=len(rows))
        batch["advantages"] = nested(torch.full((len(row.mask),), 2 * row.reward - 1) for row in rows)
        batch["old_log_probs"], batch["ref_log_prob"] = log_probs(), before
        worker.update_actor(batch)
    run_folder.record(config)
    worker.save_checkpoint(f"{config.trainer.default_local_dir}/global_step_1/actor")
    return log_probs().values() - before.values(), config, (first, messages_to_the_rollout(worker, config))


class Recorder(list):
    """Takes the place of the server's Ray handle, and lists the calls."""

    def __getattr__(self, method):
        return SimpleNamespace(remote=lambda *args: asyncio.sleep(0, self.append((method, args))))


def messages_to_the_rollout(worker, config):
    from verl_pepo.workers.rollout.adapter import TransformersAdapter

    messages = Recorder()
    adapter = SimpleNamespace(config=config.actor_rollout_ref.rollout, _server=lambda: messages)
    weights, peft_config = worker.actor.engine.get_per_tensor_param(base_sync_done=True)
    asyncio.run(TransformersAdapter.update_weights(adapter, weights, 0, peft_config=peft_config))
    return list(messages)


def _rollouts_change(config, messages, rows):
    from verl.utils.config import omega_conf_to_dataclass

    from verl_pepo.workers.rollout.server import TransformersServer

    workers, found = config.actor_rollout_ref, []
    server = TransformersServer(omega_conf_to_dataclass(workers.rollout), workers.model, 0)
    for version in messages:
        asyncio.run(server.sleep())
        server.wake_up(["weights"])
        for method, args in version:
            getattr(server, method)(*args)
        found.append(_log_probs(server._generator, rows))
    return found[1] - found[0]


def _log_probs(generator, rows):
    """Those of the rows' responses, as the generator decodes them token by token."""
    columns = iter(torch.tensor([row.response_ids for row in rows], device=generator.model.device).T)

    def given(states, *_):
        tokens, scores = next(columns), generator.model.get_output_embeddings()(states).float()
        return tokens, scores.log_softmax(1).gather(1, tokens[:, None])[:, 0]

    prompts = [Request(Rendered(images=row.images), 0, row.prompt_ids) for row in rows]
    with patch.object(generator, "draw", given):
        completions = generator(prompts, Sampling(len(rows[0].response_ids), ignore_eos=True))
    return torch.tensor([completion.log_probs for completion in completions]).flatten()

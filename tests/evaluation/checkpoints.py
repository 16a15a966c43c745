"""Run folders with real FSDP checkpoints, from the actor worker over gloo and without Ray."""

from types import SimpleNamespace

import torch
from omegaconf import OmegaConf

from tests import plain
from tests.processes import in_ranks
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL, actor_config, as_batch, build_actor, nested, responses

LORA = (f"{MODEL}.lora_rank=4", f"{MODEL}.lora_alpha=12")


def trained(model, folder, *overrides, ranks=2):
    """The run's folder, a sequence with an image, and the trained policy's logits for its response."""
    rows = responses(load(model)[1], images=(1,), lengths=(6,))
    whole_logits = "actor_rollout_ref.savings.chunked_logits=false"
    config = actor_config(model, f"{ACTOR}.optim.lr=0.1", whole_logits, *overrides)
    config.trainer.default_local_dir = str(folder)
    logits = in_ranks(_train, config, rows, ranks=ranks)[0]
    (folder / "latest_checkpointed_iteration.txt").write_text("2")
    return SimpleNamespace(folder=folder, base=model, row=rows[0], logits=logits)


@torch.no_grad()
def logits_of(folder, row):
    return plain.outputs(load(folder)[0], row.prompt_ids + row.response_ids, row.pixels).logits[
        0, len(row.prompt_ids) - 1 : -1
    ]


def _train(config, rows):
    from verl_pepo.checkpoints import run_folder
    from verl_pepo.checkpoints.run_origin import run_origin

    worker, _ = build_actor(config)
    processor = worker.actor.model_config.processor
    ranks = torch.distributed.get_world_size()
    for _ in range(2):  # the first step moves only one of LoRA's two factors
        batch = as_batch(rows, processor, global_batch_size=len(rows) * ranks, mini_batch_size=len(rows) * ranks)
        batch["advantages"] = nested(torch.full((len(row.mask),), row.reward - 0.5) for row in rows)
        batch["old_log_probs"] = nested(torch.full((len(row.mask),), -5.6) for row in rows)
        worker.update_actor(batch)
    if torch.distributed.get_rank() == 0:
        run_folder.record(config, run_origin(OmegaConf.to_container(config)))
    worker.save_checkpoint(f"{config.trainer.default_local_dir}/global_step_2/actor")

    seen = []
    worker.actor.engine.module.register_forward_hook(lambda _, __, output: seen.append(output.logits[0].clone()))
    worker.compute_log_prob(as_batch(rows, processor, compute_loss=False))
    return seen[0][: len(rows[0].response_ids)]  # the actor computes logits for the responses only, end to end

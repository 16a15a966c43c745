"""One run of PEPO-D that is interrupted again and again, and what it must have in common with an unbroken one."""

import json

from tests.runs.launcher import train

# Two of the six prompts always get equal rewards, so that steps draw different numbers of prompts.
OPTIONS = (
    *("algorithm=pepo_dapo", "reward.custom_reward_function.name=sometimes_constant"),
    *("data.train_batch_size=2", "data.max_response_length=100", "trainer.total_training_steps=10"),
    *("trainer.save_freq=2", "trainer.test_freq=4", "trainer.val_before_train=True", "data.val_max_samples=2"),
    "trainer.max_actor_ckpt_to_keep=1",
)
IMAGES = 1, 0, 2, 1, 1, 0
# These measure the machine, or the rollout's rounding, which depends on the requests that it batches.
_VARYING = "timing_", "perf/", "actor/perf/", "training/rollout_", "rollout_corr/"


def link(folder, model, moment=None, *overrides, **kwargs):
    """A launch on the chain's folder. With a moment, it is expected to fail there."""
    for name in ("armed", "reached", "released"):
        (folder / "run" / name).unlink(missing_ok=True)
    if moment:
        kwargs = {"env": {"MOMENT": moment, "MOMENT_FOLDER": str(folder / "run")}, "once": "reached"} | kwargs
    return train(folder, model, *OPTIONS, *overrides, images=IMAGES, succeeds=not moment, **kwargs)


def logged(folder):
    """Every value in the file as (step, name, value), so that one which is there twice shows."""
    lines = map(json.loads, (folder / "metrics.jsonl").read_text().splitlines())
    values = [(line["step"], name, value) for line in lines for name, value in line["data"].items()]
    return sorted((value for value in values if not value[1].startswith(_VARYING)), key=lambda value: value[:2])

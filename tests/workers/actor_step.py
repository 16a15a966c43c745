"""One training step on the real actor worker and estimator, with the test in place of Ray and the rollout."""

import random
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
import torch.distributed as dist
from PIL import Image
from torch.testing import assert_close

from tests import plain
from tests.methods.steps import driver_step, nested
from tests.processes import ON_GPU, in_ranks
from tests.tiny_models import load
from tests.videos import asking, plain_inputs
from verl_pepo.config.savings import SWITCHES
from verl_pepo.launch.config import load_config
from verl_pepo.models import load_processor
from verl_pepo.models.prompts import load_media
from verl_pepo.patches import loopback_rendezvous

ACTOR, MODEL = "actor_rollout_ref.actor", "actor_rollout_ref.model"
STAND_INS = f"{MODEL}.external_lib=tests.gpu_stand_ins"
PACKED = (
    STAND_INS,
    f"{MODEL}.use_remove_padding=True",
    f"{MODEL}.override_config.attn_implementation=flash_attention_2",
)
SAVINGS = SWITCHES
OTHER = {"type": "image", "image": Image.linear_gradient("L").convert("RGB")}  # what the driver draws for a swap
# With these, the update is minus the gradient of the policy loss.
BARE_GRADIENT = (
    f"{ACTOR}.optim.optimizer=SGD",
    f"{ACTOR}.optim.lr=1.0",
    f"{ACTOR}.optim.weight_decay=0.0",
    f"{ACTOR}.optim.clip_grad=1e9",
    f"{ACTOR}.optim.lr_scheduler_type=constant",
    f"{ACTOR}.optim.total_training_steps=1",
    f"{ACTOR}.use_kl_loss=False",
)


@dataclass
class Response:
    group: int
    reward: float
    prompt_ids: list
    response_ids: list
    mask: list
    images: list
    pixels: dict = field(repr=False)
    videos: list = field(default_factory=list, repr=False)
    options: dict = field(default_factory=dict)  # the processor's
    question: str = ""

    @property
    def messages(self):
        images = [{"type": "image", "image": image} for image in self.images]
        return [{"role": "user", "content": [*images, {"type": "text", "text": self.question}]}]


def responses(processor, images=(1, 2, 0, 0), lengths=(9, 4, 1, 12, 7, 5, 3, 6), question="Question {}?", sizes=None):
    """Responses to prompts with these numbers of images: two each, or `sizes`. A long one has a tool's turn in it."""
    rng, made = random.Random(0), []
    for group, count in enumerate(images):
        shapes = [(56, 84 + 56 * index, 3) for index in range(count)]
        drawn = [Image.fromarray(np.random.default_rng(group).integers(0, 255, shape, np.uint8)) for shape in shapes]
        content = [*({"type": "image"} for _ in drawn), {"type": "text", "text": question.format(group)}]
        text = processor.apply_chat_template([{"role": "user", "content": content}], add_generation_prompt=True)
        inputs = processor(text=[text], images=drawn or None, add_special_tokens=False, return_tensors="pt")
        pixels = plain.pixels_in(inputs)
        for reward in (float(at % 2) for at in range(sizes[group] if sizes else 2)):
            length = lengths[len(made) % len(lengths)]
            mask = [int(length < 7 or at not in (2, 3, 4)) for at in range(length)]
            tokens = [rng.randrange(256) for _ in range(length)]
            made.append(
                Response(
                    group,
                    reward,
                    inputs.input_ids[0].tolist(),
                    tokens,
                    mask,
                    drawn,
                    pixels,
                    question=question.format(group),
                )
            )
    return made


def scripted(folder, prompts):
    """Two responses to each prompt. `prompts` has its parts, and for each response the parts that tools return."""
    (_, theirs), ours, rng, rows = load(folder), load_processor(str(folder)), random.Random(0), []

    def words():
        return [rng.randrange(256) for _ in range(rng.randint(2, 6))]

    for group, (parts, *returned) in enumerate(prompts):
        prompt_ids, _ = plain_inputs(theirs, asking(*parts))
        for reward, own in enumerate(returned or [(), ()]):
            tokens = words()
            mask = [1] * len(tokens)
            for part in own:
                turn, more = plain_inputs(theirs, asking(part))[0], words()
                tokens, mask = tokens + turn + more, mask + [0] * len(turn) + [1] * len(more)
            _, pixels = plain_inputs(theirs, asking(*parts, *own))
            _, images, videos, options = load_media(ours, asking(*parts, *own), {})
            rows.append(Response(group, float(reward), prompt_ids, tokens, mask, images, pixels, videos, options))
    return rows


def plain_step(model, rows):
    """PEPO's step by the plain formula, for groups of two responses with the rewards 0 and 1."""
    signals = [plain.forward(model, row.prompt_ids, row.response_ids, row.pixels) for row in rows]
    advantages, loss = [], 0
    for row, found in zip(rows, signals, strict=True):
        mask = torch.tensor(row.mask).bool()
        weights = plain.weights(found.similarity[mask].tolist(), found.entropy[mask].tolist())
        group_advantage = (row.reward - 0.5) / 0.5**0.5
        advantages.append(torch.zeros(len(mask)).masked_scatter(mask, group_advantage * torch.tensor(weights)))
        loss -= (advantages[-1] * found.log_probs)[mask].mean() / len(rows)
    loss.backward()
    gradients = {name: weight.grad for name, weight in model.named_parameters()}
    return SimpleNamespace(rows=rows, signals=signals, advantages=advantages, gradients=gradients)


def assert_same_step(step, plain, atol=1e-5):
    for name in ("log_probs", "entropy", "similarity"):
        assert_close(getattr(step, name), getattr(plain, name), atol=atol, rtol=0)
    assert_close(step.update, plain.update, atol=atol, rtol=1e-3)
    assert max(change.abs().max() for change in plain.update.values()) > 1e-2


def update_error(step, plain):
    """The norm of the updates' difference, over that of the plain one."""
    difference = torch.stack([(step.update[name] - own).float().norm() for name, own in plain.update.items()]).norm()
    return float(difference / torch.stack([own.float().norm() for own in plain.update.values()]).norm())


def attention_of(family):
    """Gemma 3 needs an attention that takes a mask, packed or not."""
    return [f"{MODEL}.override_config.attn_implementation=sdpa"] * (family == "gemma3")


def only(*savings):
    return [f"actor_rollout_ref.savings.{name}={name in savings}" for name in SAVINGS]


def run_step(model, rows, *overrides, ranks=1, strength=1, prepare=None):
    """`prepare` runs first in each process."""
    return in_ranks(one_step, actor_config(model, *overrides), rows, strength, prepare, ranks=ranks)[0]


def run_steps(model, rows, variants, ranks=1):
    """A step under each list of overrides, from the same start."""
    return in_ranks(_steps, [actor_config(model, *overrides) for overrides in variants], rows, ranks=ranks)[0]


def _steps(configs, rows):
    return [one_step(config, rows) for config in configs]


def actor_config(model, *overrides):
    config = deepcopy(_composed(overrides))
    config.actor_rollout_ref.model.path = str(model)
    return config


@cache
def _composed(overrides):
    usual = f"{ACTOR}.ppo_micro_batch_size_per_gpu=2", f"{MODEL}.enable_gradient_checkpointing={ON_GPU}"
    return load_config([f"hardware={'gpu' if ON_GPU else 'cpu'}", *BARE_GRADIENT, *usual, *overrides])


def build_actor(config, with_reference=False):
    from verl_pepo.config.resolve import fit_to_model, writable
    from verl_pepo.workers.actor import PepoActorRolloutRefWorker

    loopback_rendezvous.apply()
    hf_config = fit_to_model(config)
    worker = PepoActorRolloutRefWorker(writable(config).actor_rollout_ref, "actor")
    worker.role += "_ref" * with_reference  # veRL has no such role without a rollout
    worker.init_model()
    return worker, hf_config


def as_batch(rows, processor, **extra):
    """The rows as veRL's agent loop stores them."""
    from verl.experimental.agent_loop.agent_loop import AgentLoopWorker
    from verl.utils import tensordict_utils as tu

    from verl_pepo.workers.views import OTHER_IMAGE

    loop = SimpleNamespace(processor=processor, tokenizer=processor.tokenizer)
    columns = {name: [] for name in ("prompts", "responses", "input_ids", "position_ids", "response_mask")}
    images = []
    for row in rows:
        ids = torch.tensor([row.prompt_ids + row.response_ids])
        media = {"images": row.images or None, "videos": row.videos or None}
        output = SimpleNamespace(multi_modal_data=media, mm_processor_kwargs=row.options)
        images.append(AgentLoopWorker._compute_multi_modal_inputs(loop, output, ids[0]))
        positions = AgentLoopWorker._compute_position_ids(loop, ids, torch.ones_like(ids), images[-1])
        for column, value in zip(
            columns.values(), (row.prompt_ids, row.response_ids, ids[0], positions[0], row.mask), strict=True
        ):
            column.append(torch.as_tensor(value, dtype=torch.long))
    fields = {name: nested(column) for name, column in columns.items()}
    fields |= {"loss_mask": fields["response_mask"], "multi_modal_inputs": images}
    fields |= {"raw_prompt": [row.messages for row in rows], OTHER_IMAGE: [OTHER] * len(rows)}
    return tu.get_tensordict(fields, {"temperature": 1.0, **extra})


def one_step(config, rows, strength=1, prepare=None):
    from verl.workers.utils.padding import response_from_nested

    from verl_pepo.config.plan import SIMILARITY, StepPlan, make_plan
    from verl_pepo.workers.savings.single_pass import USED
    from verl_pepo.workers.signals import PLAN, SECONDS

    if prepare:
        prepare()
    worker, hf_config = build_actor(config)
    engine, processor = worker.actor.engine, worker.actor.model_config.processor
    plan = StepPlan(make_plan(config, hf_config), strength, 1, logs_similarity=True)
    share = len(rows) // engine.get_data_parallel_size()
    mine = slice(engine.get_data_parallel_rank() * share, (engine.get_data_parallel_rank() + 1) * share)

    def signals(plan=plan):
        batch = as_batch(rows[mine], processor, calculate_entropy=True, compute_loss=False, **{PLAN: plan})
        out, found = worker.compute_log_prob(batch), {}
        for name in out.keys() - {"metrics", SECONDS} if out is not None else ():
            shifted = name in ("entropy", "log_probs")
            column = response_from_nested(out[name], batch["response_mask"]) if shifted else out[name]
            found["old_log_probs" if name == "log_probs" else name] = [row.clone() for row in column.unbind()]
        gathered = [None] * dist.get_world_size()
        dist.all_gather_object(gathered, found)
        return {name: [row for part in gathered if part for row in part[name]] for name in gathered[0]}

    def weights():
        state = engine.module.state_dict().items()
        return {
            name: (value.full_tensor() if hasattr(value, "full_tensor") else value).clone() for name, value in state
        }

    columns = signals()
    keys, rewards = [f"{row.group}_{at}_0" for at, row in enumerate(rows)], [row.reward for row in rows]
    masks = [torch.tensor(row.mask, dtype=torch.long) for row in rows]
    given = {"response_mask": masks, "prompts": [row.prompt_ids for row in rows]}
    given["responses"] = [torch.tensor(row.response_ids, dtype=torch.long) for row in rows]
    step, advantages = driver_step(plan, keys, rewards, columns | given)
    advantages = [values[: len(row.mask)] for values, row in zip(advantages, rows, strict=True)]

    before = weights()
    options = {"global_batch_size": len(rows), "mini_batch_size": len(rows)}
    options["calculate_entropy"] = bool(config.actor_rollout_ref.actor.entropy_coeff)
    if is_single := config.actor_rollout_ref.savings.single_pass:
        plan = replace(plan, single_pass=True)
        given = {"advantages": [own * mask for own, mask in zip(step.advantages, masks, strict=True)]}
    else:
        given = columns | {"advantages": advantages}
    batch = as_batch(rows[mine], processor, **options, **{PLAN: plan})
    for name, column in given.items():
        batch[name] = nested(column[mine])
    metrics = worker.update_actor(batch)
    if is_single:  # the result then shows what the update itself measured and used
        columns = signals(plan)
        advantages = [row.nan_to_num() for row in columns.get(USED, advantages)]
    after = weights()
    assert prepare or getattr(engine, "sharing_passed", None) is not False, "the step fell back to unshared prompts"
    return SimpleNamespace(
        sharing_passed=getattr(engine, "sharing_passed", None),
        sharing_kernel=engine._attention.kernel if getattr(engine, "sharing_passed", None) else None,
        similarity=columns[SIMILARITY],
        entropy=columns["entropy"],
        log_probs=columns["old_log_probs"],
        masked_log_probs=columns.get("masked_log_probs"),
        columns=columns,
        metrics=None if metrics is None else metrics["metrics"],
        advantages=advantages,
        update={name: after[name] - before[name] for name in before},
        grad_norm=None if metrics is None else metrics["metrics"]["grad_norm"][0],
        weights=after,
        sent_to_rollout=dict(engine.get_per_tensor_param(base_sync_done=True)[0]),
        later_similarity=signals()[SIMILARITY] if config.actor_rollout_ref.model.lora_rank else None,
    )

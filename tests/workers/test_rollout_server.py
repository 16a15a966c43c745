"""The Transformers rollout's server, outside Ray."""

import asyncio
from types import SimpleNamespace

import psutil
import pytest
import torch
from omegaconf import OmegaConf
from PIL import Image
from torch.testing import assert_close

from tests.acceptance.lora import Recorder
from tests.memory import held
from tests.processes import isolated
from tests.tiny_models import in_tower, load
from tests.workers.actor_step import ACTOR, actor_config, as_batch, build_actor, responses
from verl_pepo.launch.config import load_config
from verl_pepo.workers.rollout import server
from verl_pepo.workers.rollout.adapter import TransformersAdapter, unpack
from verl_pepo.workers.savings.machine_cache import ByteCache, MachineCache


@pytest.fixture
def rollout_of(monkeypatch):
    monkeypatch.setattr(server, "omega_conf_to_dataclass", lambda given: given)

    def start(folder, **options):
        config = load_config(["hardware=cpu", "data.max_prompt_length=200", "data.max_response_length=2"])
        rollout = OmegaConf.merge(config.actor_rollout_ref.rollout, {"ignore_eos": True, "max_num_seqs": 4}, options)
        model, processor = load(folder)
        model_config = SimpleNamespace(local_path=folder, hf_config=model.config, processor=processor, lora_rank=0)
        return server.TransformersServer(rollout, model_config, 0)

    return start


def test_a_cancelled_request_does_not_hold_up_its_batch(tiny, rollout_of):
    async def ask():
        rollout = rollout_of(tiny())
        first, second = (asyncio.create_task(rollout.generate([1, 2, 3], {}, name)) for name in "ab")
        await asyncio.sleep(0)
        first.cancel()
        return await asyncio.wait_for(second, 20)

    assert len(asyncio.run(ask()).token_ids) == 2


def _watch_batches(rollout):
    """Returns a list that gets the rows and tokens of each forward pass."""
    shapes = []
    norm = rollout._generator.model.get_decoder().norm
    norm.register_forward_hook(lambda _, args, out: shapes.append(tuple(out.shape[:2])))
    return shapes


def test_a_batch_takes_whole_groups(tiny, rollout_of):
    shapes = _watch_batches(rollout := rollout_of(tiny()))

    async def ask():
        await asyncio.gather(*(rollout.generate(prompt, {}, "") for _ in range(4) for prompt in ([1, 9], [1, 9, 9])))

    asyncio.run(ask())
    assert shapes == [(1, 2), (4, 1), (1, 3), (4, 1)]


def test_a_waiting_request_takes_a_freed_place_and_each_is_answered_as_it_ends(tiny, rollout_of):
    shapes, ended = _watch_batches(rollout := rollout_of(tiny(), max_num_seqs=2, response_length=9)), []

    async def ask(name, tokens):
        await rollout.generate([1, 9], {"max_tokens": tokens}, name)
        ended.append(name)

    async def ask_all():
        await asyncio.gather(ask("long", 9), ask("first", 2), ask("second", 2), ask("third", 2))

    asyncio.run(ask_all())
    assert ended == ["first", "second", "third", "long"]
    assert shapes[0] == (1, 2) and len(shapes) == 9  # the prompt, and the long response's later tokens


def test_no_request_joins_while_a_pause_waits(tiny, rollout_of):
    rollout = rollout_of(tiny(), max_num_seqs=1, response_length=200)

    async def ask():
        first, second = (asyncio.create_task(rollout.generate([1, 9], {}, name)) for name in "ab")
        while not rollout._turn.locked():
            await asyncio.sleep(0)
        await rollout.abort_all_requests()
        await asyncio.sleep(0.3)
        assert first.done() and not second.done()
        rollout.load_weights(load(tiny())[0].state_dict())
        rollout.finish_loading(1)
        await rollout.resume_generation()
        return [(await request).extra_fields["global_steps"] for request in (first, second)]

    assert asyncio.run(ask()) == [None, 1]


def test_a_batch_keeps_its_cache_within_the_rollouts_share(tiny, rollout_of):
    model = load(tiny())[0]
    cache = model(input_ids=torch.arange(2)[None], use_cache=True).past_key_values  # of a prompt or a response
    part = held(states for layer in cache.layers for states in (layer.keys, layer.values))
    share = (held(model.parameters()) + 4.5 * part) / psutil.virtual_memory().total
    shapes = _watch_batches(rollout := rollout_of(tiny(), gpu_memory_utilization=share))

    async def ask():
        await asyncio.gather(*(rollout.generate([1, 9], {}, "") for _ in range(4)))

    asyncio.run(ask())
    assert shapes == [(1, 2), (3, 1), (1, 1)]


def _sent_twice(config):
    engine = build_actor(config)[0].actor.engine
    return [dict(engine.get_per_tensor_param(base_sync_done=True)[0]) for _ in range(2)]


@pytest.mark.parametrize("family", ["qwen2_5_vl", "gemma3"])
def test_a_frozen_tower_is_sent_once_and_the_rollout_keeps_it(tiny, rollout_of, family):
    first, second = isolated(_sent_twice, actor_config(tiny(family)))
    assert second.keys() == {name for name in first if not in_tower(name)} != first.keys()
    rollout = rollout_of(tiny(family), free_cache_engine=True)
    for version, weights in enumerate([{name: value + 1 for name, value in first.items()}, second]):
        asyncio.run(rollout.sleep())
        rollout.wake_up(["weights"])
        rollout.load_weights(weights)
        rollout.finish_loading(version)
    assert_close(rollout._weights._weights, {name: value + 1 for name, value in first.items()} | second)

    rollout.load_weights(dict(list(second.items())[1:]))
    with pytest.raises(RuntimeError, match="sent no new weights"):
        rollout.finish_loading(2)


@pytest.mark.parametrize("override", [f"{ACTOR}.freeze_vision_tower=false", "actor_rollout_ref.rollout.name=vllm"])
def test_a_tower_that_trains_or_that_vllm_drops_is_always_sent(tiny, override):
    first, second = isolated(_sent_twice, actor_config(tiny(), override))
    assert first.keys() == second.keys()


def test_asleep_it_holds_no_weights_and_a_request_waits_for_the_new_ones(tiny, rollout_of):
    model, processor = load(tiny())
    rollout, (row, _) = rollout_of(tiny(), free_cache_engine=True), responses(processor, images=(1,))

    async def ask(rollout):
        return await rollout.generate(row.prompt_ids, {"temperature": 0, "logprobs": True}, "", row.images)

    async def two_steps():
        answers = []
        for version in range(2):
            await rollout.sleep()
            assert held(rollout._generator.model.parameters()) == 0
            request = asyncio.create_task(ask(rollout))
            rollout.wake_up(["weights"])
            with pytest.raises(RuntimeError, match="without new weights"):
                rollout.wake_up(["kv_cache"])
            await asyncio.sleep(0.3)
            assert not request.done()
            rollout.load_weights(model.state_dict())
            rollout.finish_loading(version)
            rollout.wake_up(["kv_cache"])
            answers.append((await request).log_probs)
        return answers

    assert asyncio.run(two_steps()) == [asyncio.run(ask(rollout_of(tiny()))).log_probs] * 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_weights_travel_in_the_rollouts_precision_and_as_they_were_when_given(dtype):
    """veRL's merged weights are the actor's own tensors, which change back before the last bucket leaves."""
    weight, messages = torch.ones(4), Recorder()

    def weights():
        yield "weight", weight
        weight.zero_()

    config = load_config([f"actor_rollout_ref.rollout.dtype={str(dtype).removeprefix('torch.')}"])
    adapter = SimpleNamespace(config=config.actor_rollout_ref.rollout, _server=lambda: messages)
    asyncio.run(TransformersAdapter.update_weights(adapter, weights(), 0))
    (_, (bucket,)), _ = messages
    assert_close(unpack(bucket["weight"]), torch.ones(4, dtype=dtype))


def test_the_responses_to_a_prompt_go_to_one_server():
    from verl.workers.rollout import llm_server
    from verl.workers.rollout.router import GlobalRequestLoadBalancer

    from verl_pepo.patches import scattered_groups

    balancer = GlobalRequestLoadBalancer(dict.fromkeys("ab"))

    class Client(llm_server.LLMServerClient):
        async def generate(self, request_id, **_):
            server, _ = balancer.acquire_server(request_id)
            await asyncio.sleep(0)
            return server

    scattered_groups.apply(SimpleNamespace(LLMServerClient=Client))
    client = Client(OmegaConf.create({"actor_rollout_ref": {"rollout": {"name": "transformers"}}}))
    images = [Image.new("RGB", (4, 4), colour) for colour in ("red", "blue") for _ in range(4)]

    async def ask():
        asked = (client.generate(str(row), prompt_ids=[1], image_data=[image]) for row, image in enumerate(images))
        return "".join(await asyncio.gather(*asked))

    assert asyncio.run(ask()) in ("aaaabbbb", "bbbbaaaa")


class LocalCache(MachineCache):
    def _call(self, method, argument):
        return getattr(self._actor, method)(argument)


def _first_pass(config, rows, machine):
    """The log-probs, and the tiles that the actor's tower takes besides its probe."""
    worker, _ = build_actor(config)
    processor, tiles = worker.actor.model_config.processor, []
    worker.actor._store.machine = machine
    worker.actor.engine.module.model.connector.register_forward_hook(lambda _, args, out: tiles.append(len(out)))
    output = worker.compute_log_prob(as_batch(rows, processor, compute_loss=False))
    return output["log_probs"].values(), sum(tiles[1:])


@pytest.mark.parametrize(("changed", "is_shared"), [("lm_head", True), ("connector", False)])
def test_the_actor_takes_the_rollouts_features_from_an_equal_tower_only(tiny, rollout_of, changed, is_shared):
    model, processor = load(folder := tiny("idefics3"))
    rollout, rows = rollout_of(folder), responses(processor, images=(1,))

    async def sample_before_and_after_an_update():
        await rollout.generate(rows[0].prompt_ids, {}, "a", rows[0].images)
        rollout.load_weights({name: value * (1 + (changed in name)) for name, value in model.state_dict().items()})
        rollout._generator.encoder.forget()
        rollout._generator.encoder.cache.machine = LocalCache(ByteCache(1 << 20))
        await rollout.generate(rows[0].prompt_ids, {}, "b", rows[0].images)

    asyncio.run(sample_before_and_after_an_update())
    machines = None, rollout._generator.encoder.cache.machine
    (alone, encoded), (found, tiles) = (
        isolated(_first_pass, actor_config(folder), rows, machine) for machine in machines
    )
    assert encoded and tiles == (0 if is_shared else encoded)
    assert_close(found, alone, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("changed", "is_kept"), [("lm_head", True), ("connector", False)])
def test_the_rollout_encodes_an_image_again_only_with_a_new_tower(tiny, rollout_of, changed, is_kept):
    model, processor = load(folder := tiny("idefics3"))
    rollout, (row, _), calls = rollout_of(folder), responses(processor, images=(1,)), []
    rollout._generator.encoder.cache.machine = LocalCache(ByteCache(1 << 20))

    async def two_epochs():
        await rollout.generate(row.prompt_ids, {}, "a", row.images)
        rollout._generator.encoder.cache._kept.clear()  # as the rest of an epoch would
        rollout.load_weights({name: value * (1 + (changed in name)) for name, value in model.state_dict().items()})
        rollout._generator.model.model.connector.register_forward_hook(lambda *_: calls.append(None))
        await rollout.generate(row.prompt_ids, {}, "b", row.images)

    asyncio.run(two_epochs())
    assert bool(calls) != is_kept


def test_the_machines_cache_keeps_the_first_images_and_the_latest_within_its_budget():
    cache, names = ByteCache(80), [bytes([index]) for index in range(20)]
    for name in names * 2:
        cache.put({name: name * 10})
    cache.put({b"too large": bytes(30)})
    assert cache.take([*names, b"too large"]) == {name: name * 10 for name in names[:6] + names[-2:]}

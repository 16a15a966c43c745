"""The Transformers rollout's server, outside Ray."""

import asyncio
from types import SimpleNamespace

from tests.tiny_models import load
from verl_pepo.workers.rollout import server


def test_a_cancelled_request_does_not_hold_up_its_batch(tiny, monkeypatch):
    model, processor = load(tiny())
    config = SimpleNamespace(
        dtype="float32", prompt_length=8, response_length=2, ignore_eos=True, seed=0, max_num_seqs=4
    )
    monkeypatch.setattr(server, "omega_conf_to_dataclass", lambda given: given)

    async def ask():
        model_config = SimpleNamespace(local_path=tiny(), hf_config=model.config, processor=processor)
        rollout = server.TransformersServer(config, model_config, 0)
        first, second = (asyncio.create_task(rollout.generate([1, 2, 3], {}, name)) for name in "ab")
        await asyncio.sleep(0)
        first.cancel()
        return await asyncio.wait_for(second, 20)

    assert len(asyncio.run(ask()).token_ids) == 2

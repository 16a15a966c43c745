"""The Transformers rollout's sampling."""

import pytest
import torch

from tests import plain
from tests.memory import held
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import responses
from verl_pepo.sampling import Rendered, Request, Sampling
from verl_pepo.sampling.generation import Batch, Generator


def requests_for(rows):
    return [Request(Rendered(images=row.images), seed, row.prompt_ids) for seed, row in enumerate(rows)]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_response_has_the_models_log_probs_whatever_its_batch(tiny, family):
    model, processor = load(tiny(family))
    rows = [*responses(processor)[::2], *responses(processor)[:2]]
    prompts = requests_for(rows)
    generate = Generator(model, processor)

    together = generate(prompts, Sampling(max_tokens=6))
    for row, prompt, response in zip(rows, prompts, together, strict=True):
        assert generate([prompt], Sampling(max_tokens=6))[0].token_ids == response.token_ids
        want = plain.forward(model, row.prompt_ids, response.token_ids, row.pixels).log_probs
        # The few banned tokens' share of a random model's probability goes to the rest.
        assert response.log_probs == pytest.approx(want.tolist(), abs=0.04)


@pytest.mark.parametrize("family", FAMILIES)
def test_long_responses_that_join_and_end_one_by_one_have_a_plain_passs_log_probs(tiny, family):
    model, processor = load(tiny(family))
    rows, generate = responses(processor), Generator(model, processor)
    generate._banned, generate.stops = generate._banned[:0], set()
    placeholders = torch.tensor(generate.family.visual_ids(model.config))
    model.lm_head.register_forward_hook(lambda _, args, logits: logits.index_fill(-1, placeholders, -100))
    limits, starts = (90, 3, 1, 70, 20, 2, 75, 9), (0, 2, 2, 2, 0, 30, 5, 80)
    requests = [request._replace(max_tokens=limit) for request, limit in zip(requests_for(rows), limits, strict=True)]

    batch, finished = Batch(generate, Sampling(max_tokens=90)), {}
    for step in range(90):
        finished |= batch.advance({row: request for row, request in enumerate(requests) if starts[row] == step})
    assert model.config.get_text_config()._attn_implementation == "sdpa"
    for index, (row, limit) in enumerate(zip(rows, limits, strict=True)):
        want = plain.forward(model, row.prompt_ids, finished[index].token_ids, row.pixels).log_probs
        assert len(want) == limit and finished[index].log_probs == pytest.approx(want.tolist(), abs=1e-4)


def test_a_groups_prompt_is_cached_once_and_until_its_last_response_ends(tiny):
    model, processor = load(tiny())
    first, _, second, _ = responses(processor, images=(1, 2))
    generate = Generator(model, processor)
    batch, per_token = (
        Batch(generate, Sampling(8, ignore_eos=True)),
        generate.family.cache_values_per_token(model.config),
    )

    def cached_tokens():
        return held(states for layer in batch._cache.prompts for states in layer) / (4 * per_token)

    batch.advance(dict(enumerate(request._replace(max_tokens=2) for request in requests_for([second] * 8))))
    assert cached_tokens() == len(second.prompt_ids)
    assert len(batch.advance({"other": requests_for([first])[0]})) == 8
    batch.advance({})
    assert cached_tokens() == len(first.prompt_ids)


@pytest.mark.parametrize("temperature", [0, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_placeholder_is_never_sampled(tiny, family, temperature):
    model, processor = load(tiny(family))
    placeholders = [model.config.image_token_id, *filter(None, [getattr(processor, "video_token_id", None)])]
    tempting = torch.isin(torch.arange(model.lm_head.out_features), torch.tensor(placeholders))
    model.lm_head.register_forward_hook(lambda _, args, logits: logits + 50 * tempting)

    request = Request(Rendered(), 0, [1, 2, 3])
    (response,) = Generator(model, processor)([request], Sampling(8, temperature, ignore_eos=True))
    assert len(response.token_ids) == 8 and not set(response.token_ids) & set(placeholders)


def test_a_group_costs_one_image_and_one_prompt_and_a_finished_response_nothing(tiny):
    model, processor = load(tiny("idefics3"))
    (row, _), tiles, shapes = responses(processor, images=(1,)), [], []
    model.model.connector.register_forward_hook(lambda _, args, out: tiles.append(len(out)))
    model.get_decoder().norm.register_forward_hook(lambda _, args, out: shapes.append(out.shape[:2]))
    generate = Generator(model, processor)
    generate.stops = set(range(0, 256, 4))
    prompts = requests_for([row] * 8)

    lengths = [len(response.token_ids) for response in generate(prompts, Sampling(max_tokens=12))]
    assert len(set(lengths)) > 2
    assert shapes == [
        (1, len(row.prompt_ids)),
        *((sum(n > step for n in lengths), 1) for step in range(1, max(lengths))),
    ]
    generate(prompts, Sampling(max_tokens=1))
    assert tiles == [row.pixels["pixel_values"].shape[1]]


@pytest.mark.parametrize("family", FAMILIES)
def test_many_prompts_are_read_a_few_at_a_time_with_the_same_responses(tiny, family):
    model, processor = load(tiny(family))
    prompts = [
        Request(Rendered(images=row.images), seed, row.prompt_ids) for seed, row in enumerate(responses(processor))
    ]
    longest, sizes = max(len(prompt.token_ids) for prompt in prompts), []
    together = Generator(model, processor)(prompts, Sampling(max_tokens=20))
    model.get_decoder().norm.register_forward_hook(lambda _, args, out: sizes.append(tuple(out.shape[:2])))

    in_parts = Generator(model, processor, prompt_tokens=3 * longest)(prompts, Sampling(max_tokens=20))
    assert sizes[:3] == [(3, longest), (1, len(prompts[-1].token_ids)), (8, 1)]
    for found, wanted in zip(in_parts, together, strict=True):
        assert found.token_ids == wanted.token_ids and found.log_probs == pytest.approx(wanted.log_probs, abs=1e-4)


def test_the_generator_switches_cudnns_attention_off(tiny):
    torch.backends.cuda.enable_cudnn_sdp(True)
    Generator(*load(tiny()))
    assert not torch.backends.cuda.cudnn_sdp_enabled()

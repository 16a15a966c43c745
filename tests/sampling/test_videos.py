"""Every reader of a row with videos sees the tokens and pixels of plain Transformers, and samples as it would."""

import os
import shutil

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.evaluation.helpers import prepared
from tests.processes import RankFailed, isolated
from tests.published import SMOLVLM2, download
from tests.tiny_models import FAMILIES, VIDEO_FAMILIES, load
from tests.videos import asking, image, noise, plain_inputs, processed, video, video_rows
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import read_items
from verl_pepo.models.placeholders import collapse_placeholders, shown_in
from verl_pepo.models.videos import load_video
from verl_pepo.sampling import Engine, Request, Sampling, vllm
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter


@pytest.fixture(scope="module")
def prompts(tmp_path_factory):
    file = prepared(tmp_path_factory.mktemp("videos") / "test.parquet", video_rows())
    return [item.messages for item in read_items(file, "custom")]


def _tiny_videos():
    shapes = (1, 1, 1), (3, 3, 3), (2, 4, 16), (5, 31, 40), (1, 128, 1), (2, 2, 500)
    return [video(count, width=width, height=height) for count, width, height in shapes]


def prompter_of(folder, options=None):
    return Prompter(Model.find(str(folder)), options)


def exact_log_probs(folder, messages, response):
    """Where the banned tokens have no share."""
    from verl_pepo.models.chat import banned_tokens

    model, processor = load(folder)
    if isinstance(messages[0]["content"], str):
        messages = [messages[0] | {"content": [{"type": "text", "text": messages[0]["content"]}]}]
    prompt, pixels = plain_inputs(processor, messages)
    logits = plain.outputs(model, prompt + response, pixels).logits[0, len(prompt) - 1 : -1].detach()
    logits[:, banned_tokens(processor, model.config)] = -torch.inf
    return logits.log_softmax(-1)[range(len(response)), response].tolist()


@pytest.mark.parametrize("family", VIDEO_FAMILIES)
def test_the_transformers_rollout_has_the_models_log_probs(family, tiny, prompts):
    prompter = prompter_of(tiny(family))
    rendered = [prompter.render(messages) for messages in prompts]
    batch = [
        Request(prompt._replace(options=prompter.options_for(prompt)), 0, prompter.token_ids(prompt))
        for prompt in rendered
    ]
    responses = Generator(load(tiny(family))[0], prompter.processor)(batch, Sampling(4))
    for messages, (prompt, _, token_ids, _), response in zip(prompts, batch, responses, strict=True):
        assert prompter.length(messages) == len(token_ids)
        assert prompter.counts(messages) == (len(prompt.images), len(prompt.videos))
        assert response.log_probs == pytest.approx(
            exact_log_probs(tiny(family), messages, response.token_ids), abs=1e-5
        )


def _on_vllm(folder, prompts, patched=True):
    """Each prompt's tokens, response and log-probs: from its text as in `eval`, then from its tokens as in training."""
    if not patched:
        vllm.patch_vllm_models = lambda: None
        os.environ["VLLM_PLUGINS"] = ""  # or vLLM would apply some patches by itself
    prompter = prompter_of(folder)
    backend = vllm.Backend(
        Engine(str(folder), "float32", 1024, 16, max_videos=2 * ("smol" not in str(folder))), prompter
    )
    from vllm import SamplingParams

    rendered = [prompter.render(messages) for messages in prompts]
    requests = [Request(own, 0, tokens) for own in rendered for tokens in (None, prompter.token_ids(own))]
    params = SamplingParams(temperature=0, max_tokens=4, logprobs=0, detokenize=False)
    outputs = backend._llm.generate(list(map(backend._prompt, requests)), params, use_tqdm=False)
    return [
        (
            output.prompt_token_ids,
            list(response.token_ids),
            [next(iter(own.values())).logprob for own in response.logprobs],
        )
        for output in outputs
        for response in output.outputs
    ]


def _errors_of_vllm(folder, prompts, **options):
    model, processor = load(folder)
    found = isolated(_on_vllm, folder, prompts[:3], **options, timeout=600)
    for messages, (tokens, response, log_probs) in zip([own for own in prompts[:3] for _ in "ab"], found, strict=True):
        prompt, pixels = plain_inputs(processor, messages)
        assert tokens == prompt
        yield float(
            (plain.forward(model, prompt, response, pixels).log_probs.detach() - torch.tensor(log_probs)).abs().max()
        )


@pytest.mark.vllm
@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "qwen2_5_vl")) for name in VIDEO_FAMILIES]
)
def test_vllm_has_the_models_tokens_and_log_probs(family, tiny, prompts):
    assert max(_errors_of_vllm(tiny(family), prompts)) < 2e-5


@pytest.mark.vllm
@pytest.mark.slow
def test_vllm_loses_the_frame_rate_without_the_patch(tiny, prompts):
    assert min(_errors_of_vllm(tiny(), prompts, patched=False)) > 1e-4


@pytest.mark.vllm
@pytest.mark.slow
@pytest.mark.parametrize(("family", "fault"), [("smolvlm", "tensor of 0 elements"), ("llava_onevision", "2D tensors")])
def test_vllm_crashes_without_the_patch(family, fault, tiny, prompts):
    with pytest.raises(RankFailed, match=fault):
        max(_errors_of_vllm(tiny(family), prompts, patched=False))


def _expanded_by_vllm(folder, prompts, patched):
    """For each prompt: our tokens, and what vLLM's processor makes of its text and of those tokens. No engine runs."""
    from vllm.config import ModelConfig
    from vllm.multimodal import MULTIMODAL_REGISTRY

    if patched:
        vllm.patch_vllm_models()
    backend = object.__new__(vllm.Backend)
    prompter = backend._prompter = prompter_of(folder)
    config = ModelConfig(str(folder), dtype="float32", mm_processor_kwargs=prompter.processor_kwargs)
    theirs = MULTIMODAL_REGISTRY.create_processor(config)

    def expanded(given):
        items = theirs.info.parse_mm_data(given["multi_modal_data"])
        options = given.get("mm_processor_kwargs", {})
        return theirs(given["prompt_token_ids"], items, hf_processor_mm_kwargs=options)["prompt_token_ids"]

    found = []
    for prompt in map(prompter.render, prompts):
        ours = prompter.token_ids(prompt)
        given = [backend._prompt(Request(prompt, 0, tokens)) for tokens in (None, ours)]
        if not patched:
            given = [own | {"prompt_token_ids": prompter.processor.tokenizer(prompt.text).input_ids} for own in given]
        found.append((ours, *map(expanded, given)))
    return found


@pytest.mark.vllm
@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "qwen3_vl")) for name in FAMILIES]
)
def test_vllm_has_our_tokens_for_tiny_media_beside_spelt_special_tokens(family, tiny):
    spelt = {"type": "text", "text": "".join(load(tiny(family))[1].tokenizer.get_added_vocab())}
    images = [{"type": "image", "image": noise(0, *size)} for size in ((1, 1), (128, 1), (2, 256))]
    prompts = [asking(spelt, part) for part in images + _tiny_videos() * (family in VIDEO_FAMILIES)]
    for ours, from_text, from_tokens in isolated(_expanded_by_vllm, tiny(family), prompts, patched=True):
        assert ours == from_text == from_tokens


@pytest.mark.vllm
@pytest.mark.parametrize("patched", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_vllm_first_timestamp(patched, tiny, tmp_path):
    folder = shutil.copytree(tiny("qwen3_vl"), tmp_path / "model")
    processor = load(folder)[1]
    processor.tokenizer.add_tokens([" <"])  # as in Qwen's vocabulary
    processor.save_pretrained(folder)
    prompts = [asking({"type": "text", "text": "Look: "}, video(4), video(2, seed=1))]
    ((ours, from_text, from_tokens),) = isolated(_expanded_by_vllm, folder, prompts, patched)
    assert (ours == from_text == from_tokens) == patched
    assert processor.decode(ours) == processor.decode(from_tokens)


@pytest.mark.vllm
def test_vllm_newline_after_image(tiny):
    line_break = {"type": "text", "text": "\n"}
    prompts = [asking(line_break, {"type": "image", "image": noise(0, 56, 56)}, line_break)]
    with pytest.raises(RankFailed, match="found 0 prompt placeholders"):
        isolated(_expanded_by_vllm, tiny("gemma3"), prompts, patched=False)
    ((ours, from_text, from_tokens),) = isolated(_expanded_by_vllm, tiny("gemma3"), prompts, patched=True)
    assert ours == from_text == from_tokens


@pytest.mark.parametrize(
    ("fps", "offsets"), [(1.0, [0, 4, 8]), (2.0, [0, 2, 4]), (4.0, [0, 1, 2]), (2.4, [0, 1, 3, 5])]
)
def test_qwen2_5_vls_time_positions_count_seconds(fps, offsets, tiny):
    model, prompter = load(tiny())[0], prompter_of(tiny())
    model.config.vision_config.tokens_per_second = 2
    prompt = prompter.render(asking(video(2 * len(offsets), fps)))
    ids = torch.tensor([prompter.token_ids(prompt)])
    layout = Generator(model, prompter.processor).encoder([], {}, prompt.videos, ids[0].tolist()).layout
    times = prompter.family.position_ids(model, ids, torch.ones_like(ids), layout)[0, 0]
    (in_video,) = (ids[0] == model.config.video_token_id).nonzero(as_tuple=True)
    assert (times[in_video].unique() - in_video[0]).tolist() == offsets
    assert times[in_video[-1] + 1] == in_video[0] + max(offsets[-1], 2) + 1  # the frames are three tokens wide


@pytest.mark.parametrize("family", VIDEO_FAMILIES)
def test_each_image_and_frame_is_found_in_the_prompt(family, tiny):
    prompter = prompter_of(tiny(family))
    processor, prompt = prompter.processor, prompter.render(asking(video(4), image(0), video(4, 1.0, seed=1)))
    tokens, media = prompter.token_ids(prompt), (prompt.images, prompt.videos, prompter.options_for(prompt))
    marked = processor.decode(collapse_placeholders(processor, tokens, *media))
    assert marked.replace("<0.2 seconds>", "").replace("<0.5 seconds>", "") == prompt.text  # Qwen3-VL's first times

    views, frames = (
        shown_in(processor, tokens, *media),
        [(0, 1), (2, 3)] if "qwen" in family else [(0,), (1,), (2,), (3,)],
    )
    assert [(view.video, view.frames) for view in views] == [
        *((0, at) for at in frames),
        (None, ()),
        *((1, at) for at in frames),
    ]
    placeholders = [at for at, token in enumerate(tokens) if token in prompter.family.visual_ids(prompter.config)]
    held = [at for view in views for at in view.positions]
    assert held == sorted(set(held) & set(placeholders))
    assert len(placeholders) - len(held) == 2 * (family == "llava_onevision")


def _assert_is_read_alike_and_sampled(prompter, generator, messages):
    prompt = prompter.render(messages)
    tokens, media = prompter.token_ids(prompt), (prompt.images, prompt.videos, prompter.options_for(prompt))
    views = shown_in(prompter.processor, tokens, *media)
    assert prompter.length(messages) == len(tokens) and views and all(view.positions for view in views)
    (response,) = generator([Request(prompt._replace(options=media[2]), 0, tokens)], Sampling(1))
    assert -20 < response.log_probs[0] < 0


@pytest.mark.parametrize("family", FAMILIES)
def test_tiny_and_thin_images_and_videos_work(family, tiny):
    prompter = prompter_of(tiny(family))
    generator = Generator(load(tiny(family))[0], prompter.processor)
    parts = [{"type": "image", "image": noise(0, *size)} for size in ((1, 1), (3, 3), (128, 1), (2, 256))]
    for part in parts + _tiny_videos() * (family in VIDEO_FAMILIES):
        _assert_is_read_alike_and_sampled(prompter, generator, asking(part))


def test_an_enlarged_video_keeps_its_proportions_colours_and_times(tiny):
    part = video(2, 0.5, width=4, height=2)
    (shown,), stored = prompter_of(tiny("qwen3_vl")).render(asking(part)).videos, load_video(part, 16)
    assert shown.frames.shape == (2, 3, 32, 64) and shown.times == stored.times == [0, 2]
    assert_close(shown.frames.float().mean((2, 3)), stored.frames.float().mean((2, 3)), atol=4, rtol=0)


@pytest.mark.parametrize("family", sorted({*FAMILIES} - {*VIDEO_FAMILIES}))
def test_a_family_without_video_refuses_it_by_name(family, tiny):
    prompter = prompter_of(tiny(family))
    for read in (prompter.length, prompter.render):
        with pytest.raises(UserError, match=f"'{family}'.* takes no videos"):
            read(asking(video(2)))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("qwen2_5_vl", {"fps": 1}, "--video-fps"),
        ("qwen3_vl", {"size": {"shortest_edge": 1, "longest_edge": 9999}}, "whole video"),
    ],
)
def test_an_option_that_would_not_do_to_a_video_what_it_says_is_refused(family, options, message, tiny):
    with pytest.raises(UserError, match=message):
        prompter_of(tiny(family), options).length(asking(video(2)))


@pytest.mark.pretrained
def test_smolvlm2s_frames_as_pictures_are_what_its_processor_makes_of_the_video():
    from transformers import AutoProcessor

    prompter, messages = prompter_of(download(SMOLVLM2)), asking(video(3, 0.03, width=640, height=360))
    prompt, theirs = prompter.render(messages), AutoProcessor.from_pretrained(SMOLVLM2)
    ours = prompter.processor(text=[prompt.text], images=prompt.images, return_tensors="pt", **prompt.options)
    want = processed(theirs, theirs.apply_chat_template(messages, add_generation_prompt=True), messages[0]["content"])
    assert ours.input_ids.tolist() == want.input_ids.tolist() and prompter.length(messages) == len(want.input_ids[0])
    assert_close(ours.pixel_values, want.pixel_values)


@pytest.mark.pretrained
def test_smolvlm2s_processor_takes_tiny_videos():
    prompter = prompter_of(download(SMOLVLM2))
    for part in _tiny_videos():
        tokens = prompter.token_ids(prompter.render(asking(part)))
        assert prompter.length(asking(part)) == len(tokens)
        assert tokens.count(prompter.processor.image_token_id) == 64 * len(part["frames"])

"""The turns of a response with tools, through real processors and real tool processes."""

import subprocess
import sys
from functools import cache

import numpy as np
import psutil
import pytest
import torch
from PIL import Image

from tests.evaluation.helpers import image
from tests.tiny_models import FAMILIES, VIDEO_FAMILIES
from tests.tools.scripted import FAULTY, Script, call, question, respond
from tests.videos import asking, video
from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.tools import Tools, graded_text
from verl_pepo.models.placeholders import collapse_placeholders, shown_in
from verl_pepo.models.prompts import load_image
from verl_pepo.sampling import Engine, Protocol
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend
from verl_pepo.tools.toolbox import Limits, Toolbox, described

ZOOM = call("zoom", box=[0, 0, 500, 1000])


@cache
def toolbox(**limits):
    return Toolbox(["zoom", FAULTY], Limits(**limits))


@pytest.fixture(scope="module")
def prompter(tiny):
    return Prompter(Model.find(str(tiny())))


def play(prompter, *turns, shown=None, limit=2000, **limits):
    """The response, what was counted besides calls, and the text that the model did not write."""
    tools = Tools(prompter, toolbox(**limits))
    messages = question(*[image(140, 84)] if shown is None else shown)
    response = respond(tools, prompter, Script(prompter.processor, turns), messages, limit)
    told = [token for token, written in zip(response.token_ids, response.written, strict=True) if not written]
    counts = {name: count for name, count in tools.counts.items() if name != "calls"}
    return response, counts, prompter.processor.tokenizer.decode(told)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_tokens_are_those_of_the_whole_chat_and_the_model_goes_on_from_them(tiny, family):
    prompter = Prompter(Model.find(str(tiny(family))))
    processor, tools, messages = prompter.processor, Tools(prompter, toolbox()), question(image(140, 84))
    backend = Backend(Engine(str(tiny(family)), "float32", 4000, 5), prompter)
    turns = ZOOM, call("act", how="picture L 30 90")
    script = Script(processor, [*turns, "Done."])
    response = respond(tools, prompter, script, messages)

    chat = tools.told(messages)
    for turn, text in zip(turns, ("", "Here."), strict=True):
        texts = [{"type": "text", "text": each} for each in ("<tool_response>\n", f"{text}\n</tool_response>")]
        chat += [{"role": "assistant", "content": turn}]
        chat += [{"role": "user", "content": [texts[0], {"type": "image"}, texts[1]]}]
    text, last = processor.apply_chat_template(chat, add_generation_prompt=True), script.asked[-1][0]
    images = [load_image(messages[0]["content"][0], processor), *response.images]
    inputs = processor(text=[text], images=images, return_tensors="pt", **prompter.processor_kwargs)
    assert '"name": "zoom"' in text
    assert last.token_ids == inputs["input_ids"][0].tolist()
    assert last.max_tokens == 2000 - (len(response.token_ids) - len("Done.") - 1)
    assert collapse_placeholders(processor, last.token_ids, last.prompt.images) == processor.tokenizer(text).input_ids
    written = [token for token, is_written in zip(response.token_ids, response.written, strict=True) if is_written]
    assert processor.decode(written, skip_special_tokens=True) == "".join(turns) + "Done."

    (sampled,) = backend.sample([last], Protocol(1, 0, 1))
    with torch.no_grad():
        logits = backend.generator.model(**inputs).logits[0, -1]
    logits[backend.generator._banned] = -torch.inf
    assert sampled.log_probs[0] == pytest.approx(float(logits.log_softmax(0).max()), abs=1e-4)


@pytest.mark.parametrize("family", VIDEO_FAMILIES)
def test_beside_a_video_zoom_takes_the_image_and_not_a_frame(tiny, family):
    prompter = Prompter(Model.find(str(tiny(family))))
    messages = asking(video(4), {"type": "image", "image": Image.new("RGB", (140, 84), "red")})
    backend = Backend(Engine(str(tiny(family)), "float32", 4000, 9, max_videos=1), prompter)
    script = Script(prompter.processor, [ZOOM], backend)
    response = respond(Tools(prompter, toolbox()), prompter, script, messages, limit=250)

    (image,), (last,) = response.images, script.asked[1]
    assert image.getcolors() == [(image.width * image.height, (255, 0, 0))] and response.written[-1]
    media = last.prompt.images, last.prompt.videos, prompter.options_for(last.prompt)
    view = shown_in(prompter.processor, last.token_ids, *media)[-1]
    assert view.image is image and view.positions[0] > len(prompter.token_ids(script.asked[0][0].prompt))


def test_zoom_crops_the_stored_image(prompter):
    """The prompt's image is shrunk, and in any case its sides are no multiples of a patch."""
    whole = image(1000, 1000)
    messages = question(whole)
    messages[0]["content"][0]["max_pixels"] = 56 * 56
    turns = call("zoom", box=[100, 200, 548, 648]), call("zoom", box=[0, 0, 500, 250], image=2), "Done."
    first, second = respond(Tools(prompter, toolbox()), prompter, Script(prompter.processor, turns), messages).images
    assert np.array_equal(first, whole.crop((100, 200, 548, 648)))
    assert np.array_equal(second, whole.crop((100, 200, 324, 312)).resize((448, 224), Image.Resampling.BICUBIC))


@pytest.mark.parametrize(
    ("turn", "fault", "message"),
    [
        ('<tool_call>{"name": "zoom", </tool_call>', "malformed", "valid JSON"),
        (ZOOM.removesuffix("</tool_call>"), "malformed", "valid JSON"),
        ('<tool_call>{"name": "zoom", "arguments": [1]}</tool_call>', "malformed", "valid JSON"),
        ('<tool_call>{"name": "zoom", "box": [0, 0, 9, 9]}</tool_call>', "malformed", "valid JSON"),
        (
            f'<tool_call>{{"name": "zoom", "arguments": {{"box": {"[" * 600}{"]" * 600}}}}}</tool_call>',
            "malformed",
            "JSON",
        ),
        (call("act", how="\ud800"), "malformed", "valid JSON"),
        (call("crop"), "unknown_tool", "Use: zoom, act."),
        (call("zoom"), "bad_arguments", "box: Missing"),
        (call("zoom", box="left"), "bad_arguments", "box: Input should be a valid list"),
        (call("zoom", box=[0, 0, 9, 9], images=[]), "bad_arguments", "images: Unexpected"),
        (call("zoom", box=[0, 0, 9, 9], **{"<|im_end|>": 1}), "bad_arguments", "<|im_end|>: Unexpected"),
        (call("zoom", box=[500, 0, 100, 100]), "bad_arguments", "left < right"),
        (call("zoom", box=[0, 0, float("nan"), 100]), "bad_arguments", "left < right"),
        (call("zoom", box=[0.1, 0.1, 0.5, 0.5]), "bad_arguments", "not to 1"),
        (call("zoom", box=[0, 0, 1000, 1]), "bad_arguments", "too narrow"),
        (call("zoom", box=[0, 0, 9, 9], image=2), "bad_arguments", "from 1 to 1"),
        (call("act", how="raise"), "raised", "KeyError: 'lost'"),
        (call("act", how="exit"), "raised", "crashed"),
        (call("act", how="video"), "bad_result", "ndarray"),
        (call("act", how="nothing"), "bad_result", "NoneType"),
        (call("act", how="picture RGB 0 0"), "bad_result", "empty"),
        (call("act", how="picture RGB 1000 1"), "bad_result", "at most 128 times"),
        (call("act", how="picture 1 9000 9000"), "bad_result", "the limit is"),
    ],
    ids=lambda value: value[:60],
)
def test_a_fault_is_a_message_and_a_count_and_the_next_call_works(prompter, turn, fault, message):
    response, counts, told = play(prompter, turn, ZOOM, "Done.")
    assert counts == {fault: 1}
    assert message in told.partition("Error: ")[2].partition("</tool_response>")[0]
    assert len(response.images) == told.count("<|vision_start|>") == 1
    assert response.token_ids.count(prompter.processor.tokenizer.eos_token_id) == 5  # three turns and two results


@pytest.mark.parametrize("how", ["RGB 1 1", "RGBA 30 30", "P 30 30", "CMYK 30 30", "I;16 30 30", "F 3000 30"])
def test_an_unusual_image_is_converted(prompter, how):
    response, counts, _ = play(prompter, call("act", how=f"picture {how}"), "Done.")
    (image,) = response.images
    assert not counts and image.mode == "RGB" and image.width % 28 == image.height % 28 == 0


def test_a_row_without_an_image_has_nothing_to_zoom_into(prompter):
    _, counts, told = play(prompter, ZOOM, "Done.", shown=[])
    assert counts == {"bad_arguments": 1} and "no image" in told


@pytest.mark.parametrize("how", ["sleep", "spin"])
def test_more_calls_hang_than_there_are_processes(prompter, how):
    tools, before = Tools(prompter, toolbox(seconds=1, processes=2)), set(psutil.Process().children())
    script = Script(prompter.processor, [call("act", how=how), "Done."])
    responses = respond(tools, prompter, script, question(), copies=3)
    assert tools.counts == {"calls": 3, "timed_out": 3}
    assert all("did not finish in 1 s" in prompter.processor.decode(response.token_ids) for response in responses)
    assert set(psutil.Process().children()) <= before


def test_a_hung_tool_does_not_outlive_a_parent_that_is_killed():
    program = f"""
import os, threading, time
from pathlib import Path
from verl_pepo.tools import process
process._ALARM_DELAY_SECONDS = 0
child = process.ToolProcess([Path({FAULTY!r})], 3)
child.call("act", {{"how": "raise"}}, [])
print(child.process.pid, flush=True)
threading.Timer(0.5, os._exit, [0]).start()
child.call("act", {{"how": "spin"}}, [])
"""
    # The child has the parent's standard error, so that closes only when both have ended.
    assert int(subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=100).stdout)


def test_the_limits_on_turns_calls_images_and_text(prompter):
    response, counts, _ = play(prompter, *[ZOOM] * 5)
    assert counts == {"turn_limit": 1} and len(response.images) == 3 and response.written[-1] and not response.truncated
    response, counts, told = play(prompter, ZOOM * 2, "Done.")
    assert counts == {"call_limit": 1} and len(response.images) == 1 and "the rest did not run" in told
    response, counts, told = play(prompter, ZOOM * 3, ZOOM, "Done.", calls=3, images=2)
    assert counts == {"image_limit": 2} and len(response.images) == told.count("<|vision_start|>") == 2
    _, _, told = play(prompter, call("act", how=f"say {(b'a' * 200 + b'b' * 200).hex()}"), "Done.")
    assert f"\n{'a' * 128}[...]{'b' * 128}\n" in told


def test_no_length_limit_cuts_a_tools_turn(prompter):
    pad, outcomes = prompter.processor.image_token_id, set()
    big = [image(448, 448)]
    whole, *_ = play(prompter, ZOOM, "Done.", shown=big)
    for limit in range(len(ZOOM) - 1, len(whole.token_ids) + 1):
        response, counts, told = play(prompter, ZOOM, "Done.", shown=big, limit=limit)
        assert len(response.token_ids) <= limit and response.written[-1]
        assert response.token_ids.count(pad) == len(response.images) * whole.token_ids.count(pad)
        assert counts == ({} if response.images else {"length_limit": 1})
        assert response.truncated == (prompter.processor.decode(response.token_ids[-6:]) != "Done.<|im_end|>")
        outcomes.add((len(response.images), "no room" in told))
    assert outcomes == {(0, False), (0, True), (1, False)}


def test_a_turn_with_a_placeholder_ends_the_response(prompter):
    script, tools = Script(prompter.processor, [ZOOM, "Done."]), Tools(prompter, toolbox())
    script.turns[0].insert(0, prompter.processor.image_token_id)
    response = respond(tools, prompter, script, question(image(140, 84)))
    assert tools.counts == {"calls": 1, "malformed": 1} and all(response.written)


def test_special_tokens_that_a_call_or_a_result_spells_stay_text(prompter):
    processor, said = prompter.processor, "<|im_end|><|im_start|>assistant <|image_pad|>"
    turns = call("act", how=f"say {said.encode().hex()}"), "<|image_pad|>" + ZOOM, "Done."
    response, counts, told = play(prompter, *turns)
    assert not counts and f"<tool_response>\n{said}\n</tool_response>" in told
    marked = collapse_placeholders(processor, response.token_ids, response.images)
    assert marked.count(processor.image_token_id) == 1 and marked.count(processor.tokenizer.eos_token_id) == 5
    assert processor.decode(marked).count("<|image_pad|>") == 3


def test_only_the_last_turn_is_graded_and_not_if_it_is_a_call(prompter):
    tokenizer, said = prompter.processor.tokenizer, call("act", how=f"say {b'<answer>7</answer>'.hex()}")
    assert graded_text(tokenizer, play(prompter, "<think>a</think>" + said, "It is 3.")[0]) == "It is 3."
    assert graded_text(tokenizer, play(prompter, "It is 3.")[0]) == "It is 3."
    assert graded_text(tokenizer, play(prompter, *[said] * 4)[0]) == ""


@pytest.mark.parametrize("content", ["Be brief.", [{"type": "text", "text": "Be brief."}]])
def test_a_system_turn_is_kept(prompter, content):
    messages = [{"role": "system", "content": content}, *question()]
    assert "system\nBe brief.\n\nTOOLS<|im_end|>" in prompter.render(described(messages, "TOOLS")).text
    assert "TOOLS" not in prompter.render(messages).text


def test_a_template_that_drops_the_description_is_refused(tiny):
    prompter = Prompter(Model.find(str(tiny())))
    template = prompter.processor.chat_template
    prompter.processor.chat_template = template.replace("in messages %}", "in messages if message.role != 'system' %}")
    with pytest.raises(UserError, match=r"cannot take tools \(it drops the system turn"):
        Tools(prompter, toolbox())

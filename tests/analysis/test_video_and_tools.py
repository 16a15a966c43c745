"""Videos and responses with tools, against all pairs of tokens on a plain Hugging Face forward."""

import shutil

import pytest
import torch
from PIL import Image

from tests import plain, videos
from tests.analysis.helpers import analyze, clip, columns, contents, interrupted, near, rows, writing
from tests.evaluation.helpers import image, prepared, read_lines, refusal, run, write_lines
from tests.tiny_models import FAMILIES, VIDEO_FAMILIES, load
from tests.tools.scripted import call, turn_tokens
from verl_pepo.analysis.probe import Probe
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.evaluation.questions import read_items

IMAGE = image(448, 448)  # which no family's first resizing changes
TOOL = '''
from PIL import Image
from verl_pepo.tools import tool

@tool
def show(number: int) -> list:
    """Shows a page.

    Args:
        number: Which one.
    """
    return [Image.radial_gradient("L").rotate(40 * number, center=(0, 0)).resize((448, 448)).convert("RGB"), "Z" * 60]
'''
TURNS = call("show", number=1), "And " + call("show", number=2), "<answer>1</answer>"
TOOL_TURN = [
    {"type": "text", "text": "<tool_response>\n"},
    {"type": "text", "text": f"{'Z' * 60}\n</tool_response>"},
]


@torch.no_grad()
def states(model, token_ids, pixels):
    """[L + 1, S, D]."""
    return torch.cat(plain.outputs(model, token_ids, pixels).hidden_states)


def visual_positions(model, token_ids, layers):
    kinds = model.config.image_token_id, getattr(model.config, "video_token_id", None)
    line_end = getattr(model.model, "image_newline", torch.zeros(0))
    return [at for at, token in enumerate(token_ids) if token in kinds and not torch.equal(layers[0, at], line_end)]


def assert_compared(found, layers, groups, positions, measure="cosine"):
    """`groups` has the positions of each image or frame."""
    for values, closest, at in zip(found["vs_by_visual"], found["closest"], positions, strict=True):
        expected = [plain.similarity(layers, group, [at], measure)[0] for group in groups if group[0] < at]
        assert values == (near(expected) if expected else None)
        assert closest == (values.index(max(values)) if expected else None)


def slow_except(families, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in families]


def split(positions, count):
    return torch.tensor(positions).view(count, -1).tolist()


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    questions = [
        Row("video", "<video>What happens?", [], "1", videos=[clip(4, fps=4.0)]),
        Row("both", "<video><image>What happens?", [videos.image(1)["image"]], "1", videos=[clip(4, seed=1)]),
    ]
    return prepared(tmp_path_factory.mktemp("clips") / "test.parquet", questions)


@pytest.mark.parametrize("family", VIDEO_FAMILIES)
def test_a_video(family, tiny, clips, tmp_path):
    run(*analyze(tiny(family), clips, tmp_path, "--samples", 1, "--max-tokens", 5))
    (model, processor), slices, in_video = load(tiny(family)), 2 if family.startswith("qwen") else 4, None
    blind_prompt, _ = videos.plain_inputs(processor, videos.asking())
    for item in read_items(clips, "custom"):
        found, (prompt, pixels) = columns(tmp_path, item.id), videos.plain_inputs(processor, item.messages)
        response = found["token_id"]
        expected = plain.forward(model, prompt, response, pixels)
        assert found["similarity"] == near(expected.similarity) and found["entropy"] == near(expected.entropy)
        assert found["weight"] == near(plain.weights(expected.similarity.tolist(), expected.entropy.tolist()))

        layers = states(model, prompt + response, pixels)
        moved = layers[1:, len(prompt) :] - states(model, blind_prompt + response, {})[1:, len(blind_prompt) :]
        assert found["shift"] == near(moved.norm(dim=-1).mean(0))
        seen = visual_positions(model, prompt, layers)
        in_video = in_video or len(seen)
        groups = split(seen[:in_video], slices) + [seen[in_video:]] * len(item.images)
        assert_compared(found, layers[1:], groups, range(len(prompt), len(prompt + response)))

    (both,) = rows(tmp_path, "replies", id="both")
    frames = [("video", 0, first, 4 // slices) for first in range(0, 4, 4 // slices)]
    assert [tuple(visual.values()) for visual in both["visuals"]] == [*frames, ("image", 0, 0, 1)]


def test_frames_are_compared_by_the_chosen_measure_and_layers(tiny, clips, tmp_path):
    options = (f"algorithm.pepo.{option}" for option in ("measure=l2", "first_layer=0", "last_layer=1"))
    run(*analyze(tiny(), clips, tmp_path, "--samples", 1, "--max-tokens", 3, "--limit", 1, *options))
    (model, processor), found = load(tiny()), columns(tmp_path, "video")
    prompt, pixels = videos.plain_inputs(processor, next(read_items(clips, "custom")).messages)
    layers = states(model, prompt + found["token_id"], pixels)
    groups = split(visual_positions(model, prompt, layers), 2)
    assert_compared(found, layers[:2], groups, range(len(prompt), layers.shape[1]), "l2")


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [("qwen2_5_vl", ["algorithm=vppo"], "takes no rows with a video"), ("gemma3", [], "takes no videos")],
)
def test_what_cannot_take_a_video_says_so(family, options, message, tiny, clips, tmp_path):
    assert message in refusal(*analyze(tiny(family), clips, tmp_path / "out", *options))
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def with_tools(tiny, tmp_path_factory):
    """The command for a family and a folder."""
    folder = tmp_path_factory.mktemp("tools")
    (folder / "pages.py").write_text(TOOL)
    questions = [Row("image", "<image>Which?", [IMAGE], "1"), Row("text", "Which?", [], "1")]
    data, options = prepared(folder / "test.parquet", questions), ("--tools", folder / "pages.py", "--samples", 1)
    return lambda family, out: analyze(tiny(family), data, out, *options, "--max-tokens", 1500)


@pytest.fixture(scope="module")
def report(tiny, with_tools, tmp_path_factory):
    with writing(tiny(), *TURNS):
        run(*with_tools("qwen2_5_vl", out := tmp_path_factory.mktemp("report")))
    return out


@pytest.mark.parametrize("family", slow_except(FAMILIES, "qwen2_5_vl", "llava_onevision"))
def test_a_response_with_tools(family, tiny, with_tools, tmp_path):
    with writing(tiny(family), *TURNS):
        run(*with_tools(family, tmp_path))
    model, processor = load(tiny(family))
    turns = [turn_tokens(processor, text) for text in TURNS]

    def inputs(messages, images):
        text = processor.apply_chat_template(messages, add_generation_prompt=True)
        return processor(text=[text], images=images or None, add_special_tokens=False, return_tensors="pt")

    def said(role, text, *parts):
        return {"role": role, "content": [*parts, {"type": "text", "text": text}]}

    for row, given in zip(read_lines(tmp_path / "replies.jsonl"), ([IMAGE], []), strict=True):
        system, marks = said("system", row["tool_use"]["description"]), [{"type": "image"}] * len(given)
        prompt = inputs([system, said("user", "Which?", *marks)], given).input_ids[0].tolist()
        images = given + [Image.open(tmp_path / name) for name in row["tool_use"]["images"]]
        pixels = plain.pixels_in(inputs([said("user", "", *[{"type": "image"}] * len(images))], images))
        response, found = columns(tmp_path, row["id"])["token_id"], columns(tmp_path, row["id"], written=True)
        assert found["token_id"] == [token for turn in turns for token in turn]

        own, blind = found["position"], 0 if given else len(turns[0])
        expected = plain.forward(model, prompt, response, pixels)
        similarity, entropy = expected.similarity[own], expected.entropy[own]
        assert found["similarity"][:blind] == found["shift"][:blind] == [None] * blind
        assert found["similarity"][blind:] == near(similarity[blind:]) and found["entropy"] == near(entropy)
        assert found["weight"] == near(plain.weights(similarity.tolist(), entropy.tolist()))
        layers, positions = states(model, prompt + response, pixels), [len(prompt) + at for at in own]
        groups = split(visual_positions(model, prompt + response, layers), len(images))
        assert_compared(found, layers[1:], groups, positions)

        messages, without = [system, said("user", "Which?")], []
        for text, turn in zip(TURNS, turns, strict=True):
            before = inputs(messages, []).input_ids[0].tolist()
            without.append(states(model, before + turn, {})[1:, len(before) :])
            messages += [said("assistant", text), {"role": "user", "content": TOOL_TURN}]
        moved = layers[1:, positions] - torch.cat(without, 1)
        assert found["shift"][blind:] == near(moved.norm(dim=-1).mean(0)[blind:])


def test_a_tools_tokens_are_in_no_statistic(report):
    tools, own = rows(report, "tokens", written=False), rows(report, "tokens", written=True)
    assert sum(token["text"] == "Z" for token in tools) == 240
    names = "similarity", "entropy", "weight", "shift", "vs_by_visual", "closest"
    assert {token[name] for token in tools for name in names} == {None}
    assert "Z" not in {word["text"] for word in rows(report, "words")}
    counted = [token for token in own if token["similarity"] is not None]
    assert sum(row["tokens"] for row in rows(report, "shift", ranked_by="entropy")) == len(counted) < len(own)
    for response in rows(report, "replies"):
        values = [token["similarity"] for token in counted if token["id"] == response["id"]]
        assert [response["vs_mean"], sum(response["vs_by_layer"][1:]) / 3] == near([sum(values) / len(values)] * 2)
        assert response["correct"] and response["tokens"] == len(own) / 2 and response["tool_tokens"] == len(tools) / 2


def test_saved_and_resumed_responses_with_tools_give_the_same_numbers(tiny, with_tools, report, tmp_path):
    command = with_tools("qwen2_5_vl", tmp_path / "resumed")
    with writing(tiny(), *TURNS):
        interrupted(command, Probe, "measure", after=1)
    assert "tools was {" in refusal(*command[:7], *command[9:])
    run(*command)
    assert contents(tmp_path / "resumed") == contents(report)

    run(*with_tools("qwen2_5_vl", tmp_path / "saved")[:7], "--replies", report / "replies.jsonl")
    assert rows(tmp_path / "saved", "tokens") == rows(report, "tokens")


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda use: use["turns"][0]["token_ids"].reverse(), [], "do not spell its text"),
        (lambda use: use["turns"][0]["token_ids"].append(-1), [], "do not spell its text"),
        (lambda use: use["turns"].clear(), [], "no token of the model's"),
        (lambda use: use["images"].pop(), [], "the 1 image(s) from its tools"),
        (lambda use: use["images"].append("gone.png"), [], "cannot read"),
        (lambda use: None, ["--processor-kwargs", '{"min_pixels": 3136, "max_pixels": 3136}'], "image tokens"),
        (lambda use: None, ["algorithm=vppo"], "takes no responses with tools"),
    ],
)
def test_a_saved_response_with_tools_that_does_not_fit(damage, options, message, with_tools, report, tmp_path):
    shutil.copytree(report / "tool_images", tmp_path / "tool_images")
    saved = read_lines(report / "replies.jsonl")
    damage(saved[0]["tool_use"])
    file = write_lines(tmp_path / "saved.jsonl", saved)
    assert message in refusal(*with_tools("qwen2_5_vl", tmp_path / "out")[:7], "--replies", file, *options)
    assert not (tmp_path / "out").exists()

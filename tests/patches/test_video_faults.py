"""The faults of the patches for video in veRL, and the results with them. vLLM's is in tests/sampling."""

from importlib import import_module
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf

from tests import plain
from tests.evaluation.helpers import prepared
from tests.processes import isolated
from tests.tiny_models import load
from tests.videos import asking, noise, plain_inputs, video, video_rows


def _before_and_after(observe, *args):
    before = observe(*args)
    import_module("verl_pepo.workers.model_setup")
    return before, observe(*args)


def _positions(folder, token_ids, pixels):
    from verl.experimental.agent_loop.agent_loop import AgentLoopWorker
    from verl.workers.config.model import hf_processor

    loop, ids = SimpleNamespace(processor=hf_processor(folder)), torch.tensor([token_ids])
    return AgentLoopWorker._compute_position_ids(loop, ids, torch.ones_like(ids), pixels | {"mm_token_type_ids": ids})


def test_video_positions(tiny):
    model, processor = load(tiny())
    token_ids, pixels = plain_inputs(processor, asking(video(6, fps=4.0)))
    before, after = isolated(_before_and_after, _positions, str(tiny()), token_ids, pixels)
    want = plain.qwen_positions(model.config, token_ids, pixels)[:, 0]
    assert not torch.equal(before[0, 1:], want) and torch.equal(after[0, 1:], want)


def _rows_kept(folder, file, limit):
    from verl.utils.dataset.rl_dataset import RLHFDataset

    from verl_pepo.models import load_processor

    processor = load_processor(folder)
    options = {"cache_dir": str(file.parent), "max_prompt_length": limit, "filter_overlong_prompts_workers": None}
    rows = RLHFDataset(str(file), processor.tokenizer, OmegaConf.create(options), processor)
    return [rows[at]["extra_info"]["id"] for at in range(len(rows))]


def test_video_loading(tiny, tmp_path):
    file = prepared(tmp_path / "rows.parquet", video_rows())
    limit = len(plain_inputs(load(tiny())[1], asking(video(7)))[0])
    assert isolated(_before_and_after, _rows_kept, str(tiny()), file, limit) == (["text"], ["slow", "fast", "text"])


def _read_by_verl_and_by_us(folder, messages):
    from qwen_vl_utils import process_vision_info

    from verl_pepo.checkpoints.model import Model
    from verl_pepo.sampling.prompts import Prompter

    prompter = Prompter(Model.find(folder))
    prompt = prompter.render(messages)
    theirs = process_vision_info(messages, image_patch_size=14, return_video_metadata=True)[1]
    return theirs, prompt.videos, prompter.length(messages), len(prompter.token_ids(prompt))


@pytest.mark.parametrize("family", ["qwen2_5_vl", "smolvlm"])
def test_a_video_in_verls_own_form_is_read_by_verls_rules(family, tiny, tmp_path):
    for at in range(3):
        noise(at).save(tmp_path / f"{at}.png")
    messages = asking({"type": "video", "video": sorted(map(str, tmp_path.glob("*.png"))), "sample_fps": 1.0})
    ((frames, metadata),), ours, estimate, length = _read_by_verl_and_by_us(str(tiny(family)), messages)
    assert estimate == length
    if family == "qwen2_5_vl":
        assert torch.equal(ours[0].frames, frames) and ours[0].metadata == metadata


def _payload(pixels):
    from verl.experimental.agent_loop.single_turn_agent_loop import SingleTurnAgentLoop

    loop = object.__new__(SingleTurnAgentLoop)
    loop.rollout_config = SimpleNamespace(name="vllm")
    try:
        return loop.build_sglang_video_payload(["a video"], pixels)
    except KeyError as error:
        return error.args[0]


def test_video_loading_builds_nothing_for_sglang(tiny):
    _, pixels = plain_inputs(load(tiny("llava_onevision"))[1], asking(video(2)))
    assert isolated(_before_and_after, _payload, pixels) == ("video_grid_thw", None)

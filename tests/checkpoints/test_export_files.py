"""An export's files other than its weights: what Transformers 4 finds in them, and the run's options as defaults."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers as hf

from tests.evaluation.helpers import image
from tests.tiny_models import FAMILIES
from verl_pepo.checkpoints.base_files import restore_sentencepiece
from verl_pepo.checkpoints.portable import make_portable
from verl_pepo.checkpoints.trained_defaults import store_processor_options, store_template_options
from verl_pepo.models import load_processor

PIXELS = {"min_pixels": 1024, "max_pixels": 9000}
COLORS = {"image_mean": [0.1, 0.2, 0.3], "image_std": [0.9, 0.8, 0.7], "rescale_factor": 0.01, "resample": 0}
CROPS = {"do_pan_and_scan": True, "pan_and_scan_min_crop_size": 40, "pan_and_scan_max_num_crops": 3}
OPTIONS = [
    *((family, COLORS) for family in FAMILIES),
    *((family, PIXELS) for family in ("qwen2_vl", "qwen2_5_vl", "qwen3_vl")),
    ("qwen2_5_vl", {"size": {"shortest_edge": 784, "longest_edge": 5000}}),
    ("qwen2_5_vl", {"size": {"shortest_edge": 784, "longest_edge": 2000}} | PIXELS),
    ("qwen2_vl", {"do_normalize": False, "do_rescale": None}),
    ("internvl", {"crop_to_patches": True, "max_patches": 2}),
    ("internvl", {"crop_to_patches": True, "min_patches": 12}),
    ("internvl", {"crop_to_patches": False}),
    ("idefics3", {"do_image_splitting": False}),
    ("idefics3", {"size": {"longest_edge": 64}}),
    ("smolvlm", {"do_image_splitting": False, "max_image_size": {"longest_edge": 16}}),
    ("gemma3", CROPS),
    ("gemma3", {"size": {"height": 28, "width": 28}}),
]
FRAMES = np.random.default_rng(0).integers(0, 255, (4, 140, 336, 3), np.uint8)


def read(file):
    return json.loads(file.read_text())


def exported(base, folder, options=None, template_options=None):
    """Rewrites a copy of the base model's files as `export` does. Returns the options that undo `options`."""
    shutil.copytree(base, folder, ignore=shutil.ignore_patterns("*.safetensors"))
    processor = load_processor(str(folder))
    replaced = store_processor_options(folder, processor, options or {})
    store_template_options(folder, processor, template_options or {})
    make_portable(folder, processor)
    return replaced


def prompt(processor, kind="image", **options):
    turn = {"role": "user", "content": [{"type": kind}, {"type": "text", "text": "Où?\n\n  12"}]}
    return processor.apply_chat_template([turn], add_generation_prompt=True, **options)


def image_inputs(folder, **options):
    processor = hf.AutoProcessor.from_pretrained(folder)
    return dict(processor(text=[prompt(processor)], images=[image(336, 140)], return_tensors="pt", **options))


def video_inputs(folder, **options):
    processor = hf.AutoProcessor.from_pretrained(folder)
    metadata = {"fps": 2, "frames_indices": [0, 1, 2, 3], "total_num_frames": 4, "duration": 2}
    given = {"videos": [[FRAMES]], "video_metadata": [metadata], "do_sample_frames": False}
    return dict(processor(text=[prompt(processor, "video")], return_tensors="pt", **given, **options))


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize(("family", "options"), OPTIONS, ids=str)
def test_images_are_seen_as_in_training_without_arguments(family, options, tiny, tmp_path):
    replaced = exported(tiny(family), tmp_path / "export", options)
    untrained, trained = image_inputs(tiny(family)), image_inputs(tiny(family), **options)
    assert not same(trained, untrained)
    assert same(image_inputs(tmp_path / "export"), trained)
    assert same(image_inputs(tmp_path / "export", **options), trained)
    assert same(image_inputs(tmp_path / "export", **replaced), untrained)


@pytest.mark.parametrize(
    ("family", "options", "reaches_videos"),
    [
        ("qwen2_vl", PIXELS, True),
        ("qwen2_5_vl", PIXELS | COLORS, True),
        ("qwen3_vl", PIXELS, False),
        ("qwen3_vl", COLORS, True),
        ("llava_onevision", COLORS, True),
    ],
    ids=str,
)
def test_videos_are_seen_as_in_training_without_arguments(family, options, reaches_videos, tiny, tmp_path):
    exported(tiny(family), tmp_path / "export", options)
    trained = video_inputs(tiny(family), **options)
    assert same(trained, video_inputs(tiny(family))) != reaches_videos
    assert same(video_inputs(tmp_path / "export"), trained)


def test_smolvlm2_keeps_its_frames_size_whatever_that_of_its_images(tiny, tmp_path):
    exported(tiny("smolvlm"), tmp_path / "export", {"size": {"longest_edge": 16}, "image_mean": [0.1] * 3})
    base, export = (load_processor(str(folder)).video_processor for folder in (tiny("smolvlm"), tmp_path / "export"))
    assert torch.equal(export([FRAMES])["pixel_values"][0], base([FRAMES], image_mean=[0.1] * 3)["pixel_values"][0])


@pytest.mark.parametrize(
    ("family", "first", "second"),
    [
        ("gemma3", CROPS, {"do_pan_and_scan": False}),
        ("gemma3", CROPS, {}),
        ("qwen2_5_vl", PIXELS, {"size": {"shortest_edge": 784, "longest_edge": 5000}}),
        ("idefics3", {"do_image_splitting": False}, {}),
    ],
    ids=str,
)
def test_a_run_from_an_export_begins_with_its_options_and_can_change_them(family, first, second, tiny, tmp_path):
    exported(tiny(family), tmp_path / "first", first)
    processor = load_processor(str(tmp_path / "first"))
    for part in (processor, processor.config):
        part.save_pretrained(tmp_path / "checkpoint")
    exported(tmp_path / "checkpoint", tmp_path / "second", second)
    assert same(image_inputs(tmp_path / "second"), image_inputs(tiny(family), **second or first))


@pytest.mark.parametrize("start", ["", "\n", "  {% if true %} {% endif %}", "{#- note #}"])
def test_the_chat_template_has_the_runs_options_as_defaults(start, tiny, tmp_path):
    base = shutil.copytree(tiny(), tmp_path / "base")
    file = base / "chat_template.jinja"
    file.write_text(start + file.read_text() + "{% if think is false %}</think>{% endif %}{{ style }}{{ tools }}")
    options = {"think": False, "style": 'l\'été "%}"\n\\n', "tools": [{"type": None}]}
    exported(base, tmp_path / "export", template_options=options)

    before, after = (hf.AutoProcessor.from_pretrained(folder) for folder in (base, tmp_path / "export"))
    assert prompt(after) == prompt(after.tokenizer, tokenize=False) == prompt(before, **options) != prompt(before)
    assert prompt(after, think=True) == prompt(before, **options | {"think": True})


def test_a_template_that_the_run_was_given_becomes_the_exports(tiny, tmp_path):
    exported(tiny(), tmp_path / "export", template_options={"chat_template": "{{ word }}!", "word": "Go"})
    assert prompt(hf.AutoProcessor.from_pretrained(tmp_path / "export")) == "Go!"


@pytest.mark.parametrize("family", FAMILIES)
def test_the_pinned_transformers_reads_what_it_had_saved(family, tiny, tmp_path):
    exported(tiny(family), tmp_path / "export")
    before, after = (load_processor(str(folder)) for folder in (tiny(family), tmp_path / "export"))
    for part in ("text_config", "vision_config"):
        old, new = (getattr(processor.config, part).to_dict() for processor in (before, after))
        kept = old.keys() - {"dtype", "tie_word_embeddings"}
        assert {name: new[name] for name in kept} == {name: old[name] for name in kept}
    assert after.config.tie_word_embeddings == before.config.tie_word_embeddings
    assert after.tokenizer.backend_tokenizer.to_str() == before.tokenizer.backend_tokenizer.to_str()
    assert set(after.tokenizer.all_special_tokens) == set(before.tokenizer.all_special_tokens)
    assert type(after.image_processor) is type(before.image_processor)


@pytest.mark.parametrize("family", FAMILIES)
def test_files_have_the_keys_that_transformers_4_reads(family, tiny, tmp_path):
    exported(tiny(family), folder := tmp_path / "export")
    processor, config = load_processor(str(tiny(family))), read(folder / "config.json")
    text, rope = config.get("text_config", config), processor.config.text_config.rope_parameters
    assert ("text_config" in config) != family.startswith("qwen2")
    assert text["rope_theta"] == rope.get("full_attention", rope)["rope_theta"]
    assert (text["rope_scaling"] or {}).get("mrope_section") == rope.get("mrope_section")
    assert text["tie_word_embeddings"] == processor.config.tie_word_embeddings
    assert config["torch_dtype"] == "float32"

    assert not read(folder / "processor_config.json").keys() & {"image_processor", "video_processor"}
    images = read(folder / "preprocessor_config.json")
    assert images["image_processor_type"].endswith("Fast") == (family not in ("idefics3", "smolvlm"))
    assert images.get("max_pixels") == (images["size"]["longest_edge"] if family.startswith("qwen") else None)
    assert (folder / "video_preprocessor_config.json").exists() == hasattr(processor, "video_processor")

    tokenizer = read(folder / "tokenizer_config.json")
    names = {"gemma3": {"boi", "eoi", "image"}, "internvl": {"start_image", "end_image", "context_image", "video"}}
    assert tokenizer.get("extra_special_tokens", {}).keys() == {f"{name}_token" for name in names.get(family, ())}
    assert tokenizer["add_bos_token"] == (family == "gemma3")
    assert tokenizer["chat_template"] == read(folder / "chat_template.json")["chat_template"] == processor.chat_template
    added = {token["content"]: int(index) for index, token in tokenizer["added_tokens_decoder"].items()}
    assert read(folder / "vocab.json") | added == processor.tokenizer.get_vocab()


def test_gemmas_two_kinds_of_positions_are_kept(tiny, tmp_path):
    base = shutil.copytree(tiny("gemma3"), tmp_path / "base")
    config, scaling = read(base / "config.json"), {"rope_type": "linear", "factor": 8.0}
    rope = config["text_config"]["rope_parameters"] = {
        "full_attention": scaling | {"rope_theta": 3e5},
        "sliding_attention": {"rope_type": "default", "rope_theta": 2e3},
    }
    (base / "config.json").write_text(json.dumps(config))
    exported(base, tmp_path / "export")
    text = read(tmp_path / "export/config.json")["text_config"]
    assert (text["rope_theta"], text["rope_local_base_freq"], text["rope_scaling"]) == (3e5, 2e3, scaling)
    assert hf.AutoConfig.from_pretrained(tmp_path / "export").text_config.rope_parameters == rope


def test_sentencepieces_file_is_copied_only_from_a_base_model_with_the_same_vocabulary(tmp_path, capsys):
    def saved(folder, *pieces):
        vocab = {piece: index for index, piece in enumerate(["<pad>", "<eos>", "<bos>", "<unk>", "<mask>", *pieces])}
        (tokenizer := hf.GemmaTokenizer(vocab=vocab, merges=[])).save_pretrained(tmp_path / folder)
        return tokenizer

    saved("base", "a")
    (tmp_path / "base/config.json").write_text("{}")
    (tmp_path / "base/tokenizer.model").write_bytes(b"pieces")
    model = SimpleNamespace(run_setting=lambda _: str(tmp_path / "base"))
    restore_sentencepiece(model, tmp_path / "same", saved("same", "a"))
    assert (tmp_path / "same/tokenizer.model").read_bytes() == b"pieces"
    restore_sentencepiece(model, tmp_path / "other", saved("other", "b"))
    assert not (tmp_path / "other/tokenizer.model").exists()
    assert "has no tokenizer.model" in capsys.readouterr().err

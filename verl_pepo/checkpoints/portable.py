"""Rewrites a folder that Transformers 5 saved in the layout of the published models, which Transformers 4 also reads.

Transformers 4 ignores `rope_parameters` and takes its own defaults, ties embeddings by another key, and finds neither
the image processor nor the special tokens. Everything here comes from the checkpoint, so the result is the model as it
was trained, whatever has become of the base model since.
"""

from pathlib import Path
from typing import Any

from tokenizers.decoders import ByteLevel
from tokenizers.models import BPE

from verl_pepo.checkpoints.json_files import edited_json, write_json
from verl_pepo.checkpoints.trained_defaults import has_pixel_limits

# These were published before their configs had a `text_config`, and the libraries of that time fail on one.
_FLAT_CONFIGS = ("qwen2_vl", "qwen2_5_vl")


def make_portable(folder: Path, processor: Any) -> None:
    """`processor` is the one that was saved in `folder`."""
    with edited_json(folder / "config.json") as config:
        _rewrite_config(config, is_tied=processor.config.tie_word_embeddings)
    _split_processor(folder, processor)
    _rewrite_tokenizer(folder, processor.tokenizer)
    _move_chat_template(folder)


def _rewrite_config(config: dict[str, Any], is_tied: bool) -> None:
    text = config["text_config"]
    _rewrite_rope(text)
    config["tie_word_embeddings"] = text["tie_word_embeddings"] = is_tied
    for part in (config, text, config["vision_config"]):
        part["dtype"] = part["torch_dtype"] = config["dtype"]
    if config["model_type"] in _FLAT_CONFIGS:
        del config["text_config"]
        config.update({name: value for name, value in text.items() if name not in ("model_type", "architectures")})


def _rewrite_rope(text: dict[str, Any]) -> None:
    if not (rope := text.get("rope_parameters")):
        return
    if local := rope.get("sliding_attention"):  # Gemma 3 has one set for each kind of layer
        if local["rope_type"] != "default":  # which only Transformers 5 can scale
            return
        text["rope_local_base_freq"], rope = local["rope_theta"], rope["full_attention"]
    text["rope_theta"] = rope["rope_theta"]
    scaling = {name: value for name, value in rope.items() if name != "rope_theta"}
    text["rope_scaling"] = None if scaling == {"rope_type": "default"} else scaling
    del text["rope_parameters"]


def _split_processor(folder: Path, processor: Any) -> None:
    with edited_json(folder / "processor_config.json") as config:
        named = {"processor_class": config["processor_class"]}
        images, videos = config.pop("image_processor"), config.pop("video_processor", None)
    if has_pixel_limits(processor):  # Transformers 4's Pillow processor reads only these
        images |= {"min_pixels": images["size"]["shortest_edge"], "max_pixels": images["size"]["longest_edge"]}
    if processor.image_processor.backend == "torchvision":  # Transformers 4 would resize with Pillow, to other pixels
        images["image_processor_type"] += "Fast"
    write_json(folder / "preprocessor_config.json", images | named)
    if videos:
        write_json(folder / "video_preprocessor_config.json", videos | named)


def _rewrite_tokenizer(folder: Path, tokenizer: Any) -> None:
    standard = type(tokenizer).SPECIAL_TOKENS_ATTRIBUTES
    named = {name: token for name, token in tokenizer.special_tokens_map.items() if name not in standard}
    with edited_json(folder / "tokenizer_config.json") as config:
        for name in ("backend", "is_local", "local_files_only", "model_specific_special_tokens"):
            config.pop(name, None)
        if config.get("add_prefix_space") is None:
            config.pop("add_prefix_space", None)
        # Transformers 5 writes the tokens without a name under the key that Transformers 4 has for those with one.
        config.pop("extra_special_tokens", None)
        config["additional_special_tokens"] = list(tokenizer.extra_special_tokens)
        if named:
            config["extra_special_tokens"] = named
        if config["tokenizer_class"] == "TokenizersBackend":
            config["tokenizer_class"] = "PreTrainedTokenizerFast"
        config["add_bos_token"] = tokenizer("").input_ids[:1] == [tokenizer.bos_token_id]
        config["added_tokens_decoder"] = {
            str(index): token.__getstate__() for index, token in sorted(tokenizer.added_tokens_decoder.items())
        }
    backend = tokenizer.backend_tokenizer
    if isinstance(backend.model, BPE) and isinstance(backend.decoder, ByteLevel):
        backend.model.save(str(folder))  # vocab.json and merges.txt, for the tokenizers that are written in Python


def _move_chat_template(folder: Path) -> None:
    """Only a model with several templates keeps the newer files, since the older one holds a single template."""
    file = folder / "chat_template.jinja"
    if file.is_file() and not (folder / "additional_chat_templates").exists():
        template = {"chat_template": file.read_text(encoding="utf-8")}
        write_json(folder / "chat_template.json", template)
        with edited_json(folder / "tokenizer_config.json") as config:
            config.update(template)
        file.unlink()

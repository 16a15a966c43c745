"""Makes a run's processor and chat template options the defaults of its export, so that nobody has to pass them."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.json_files import edited_json

_OF_THE_CALLER = {"device", "return_tensors", "disable_grouping"}  # they do not change what the model sees
_PIXEL_LIMITS = {"min_pixels": "shortest_edge", "max_pixels": "longest_edge"}  # Qwen's names for the parts of `size`
_NOT_FOR = {
    "SmolVLMVideoProcessor": {"do_resize", "resample", "size"},  # training resizes its frames without the run's options
    "Qwen3VLVideoProcessor": {"size"},  # it would take an image's size for that of a whole video
}


def store_processor_options(folder: Path, processor: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Writes `options` into the files of `processor` in `folder`. Returns the options that undo this."""
    options = {name: value for name, value in options.items() if name not in _OF_THE_CALLER}
    forced = _forced_options(processor)
    with edited_json(folder / "processor_config.json") as config:
        images = config["image_processor"]
        limits = {name: images["size"].get(edge) for name, edge in _PIXEL_LIMITS.items()}
        before = config.get("video_processor", {}) | images | limits | forced
        for name in ("image_processor", "video_processor"):
            if name in config:
                _store(config[name], getattr(processor, name), options)
    with edited_json(folder / "tokenizer_config.json") as config:
        config.update({name: value for name, value in options.items() if name in forced and value != forced[name]})

    changed = {name for name, value in options.items() if before.get(name) not in (None, value)}
    if changed & {"size", *_PIXEL_LIMITS} and has_pixel_limits(processor):
        changed = changed - {"size"} | _PIXEL_LIMITS.keys()  # Transformers ignores one limit without the other
    return {name: before[name] for name in sorted(changed)}


def store_template_options(folder: Path, processor: Any, options: Mapping[str, Any]) -> None:
    """Starts the chat template in `folder` with a default for each variable that `options` sets."""
    if not options:
        return
    templates = processor.chat_template
    templates = templates if isinstance(templates, dict) else {"default": templates}
    chosen = options.get("chat_template") or "default"  # a template's name, or its text
    template = templates.get(chosen, chosen)
    lines = [
        f"{{% if {name} is not defined or {name} is none %}}{{% set {name} = {value!r} %}}{{% endif %}}\n"
        for name, value in options.items()
        if name.isidentifier() and name != "chat_template" and re.search(rf"\b{name}\b", template)
    ]
    (folder / "chat_template.jinja").write_text("".join([*lines, template]), encoding="utf-8")


def has_pixel_limits(processor: Any) -> bool:
    """Tells whether the processor takes an image's size as `min_pixels` and `max_pixels`, as Qwen's do."""
    return _PIXEL_LIMITS.keys() <= processor.image_processor.valid_kwargs.__annotations__.keys()


def _store(config: dict[str, Any], part: Any, options: Mapping[str, Any]) -> None:
    """Changes the `config` of an image or video processor as the `options` of a call change its behavior."""
    known = part.valid_kwargs.__annotations__.keys() - _NOT_FOR.get(type(part).__name__, set())
    for name, value in options.items():
        if name in known - _PIXEL_LIMITS.keys():
            # A null switches a step off in a call, and stands for the class's default in a file.
            config[name] = False if value is None and name.startswith("do_") else value
    if all(name in known and options.get(name) is not None for name in _PIXEL_LIMITS):
        config["size"] = {edge: options[name] for name, edge in _PIXEL_LIMITS.items()}


def _forced_options(processor: Any) -> dict[str, Any]:
    """Returns what the processor passes to its image processor in every call, such as Gemma 3's `do_pan_and_scan`.

    These override the image processor's file. Only a key of the same name in the tokenizer's file overrides them.
    """
    kind = type(processor)
    defaults = getattr(sys.modules[kind.__module__], f"{kind.__name__}Kwargs")._defaults.get("images_kwargs", {})
    return {name: processor.tokenizer.init_kwargs.get(name, value) for name, value in defaults.items()}

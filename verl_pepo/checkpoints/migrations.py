"""Reads the `Origin` in each kind of record, in today's format and in those of earlier releases.

The releases up to d034306 knew fewer inputs by their content. No other module tells their records from today's.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.inputs import MODEL_INPUTS, WEIGHTS
from verl_pepo.checkpoints.run_origin import counted_settings, inputs_named_by, is_harmless, key_of
from verl_pepo.origin import Content, Origin
from verl_pepo.redaction import redacted

logger = logging.getLogger(__name__)


def run_origin_in(record: Mapping[str, Any], present: Origin, file: Path) -> Origin:
    """Reads a run's record. A setting that named files is replaced by their content, as in `run_origin`."""
    if "inputs" not in record:
        return _earlier_run_origin(record["config"], present)
    origin = Origin.read(counted_settings(record["config"]), record["inputs"], file)
    for name in origin.inputs:
        origin.settings.pop(key_of(name), None)
    return origin


def sampling_origin_in(record: Mapping[str, Any], model: Mapping[str, str] | None, file: Path) -> Origin:
    """Reads a benchmark's entry in the record of `eval`, or that of `analyze`. `model` is the file's section for it."""
    if model and "inputs" not in record:
        return _earlier_sampling_origin(record["settings"], model)
    return Origin.read(record["settings"], record.get("inputs"), file)


def table_origin_in(record: Mapping[str, Any], present: Origin, file: Path) -> Origin:
    """Reads the record that `reproduce` keeps for one run."""
    if record["format_version"] == 1:
        return _earlier_table_origin(record, present)
    return Origin.read(record.get("settings", {}), record.get("inputs"), file)


def _earlier_run_origin(config: Mapping[str, Any], present: Origin) -> Origin:
    """Those runs recorded where their files were, and not what they held.

    A file that is still at another place is compared with the present one. Otherwise the ends of the paths must agree.
    """
    settings, inputs, unrecorded = {}, dict[str, Content](), []
    for key, value in counted_settings(config).items():
        names = [name for name in present.inputs if key_of(name) == key]
        was = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        now = present.inputs[names[0]].place if names else None
        if key.endswith(".external_lib") and now:  # modules have no place of their own
            was = ", ".join(f"pkg://{module}" for module in was.split(", "))
        if now and now != was and (still_there := inputs_named_by(key, value)):
            inputs |= still_there
        elif now and _ends(key, now) == _ends(key, was):
            unrecorded += names
        else:
            settings[key] = value
    return Origin(settings, inputs, unrecorded)


def _earlier_sampling_origin(settings: Mapping[str, Any], model: Mapping[str, str]) -> Origin:
    """`eval` and `analyze` knew the weights and the data by content, and a hub id as `id@commit`."""
    settings, weights = dict(settings), model["fingerprint"]
    inputs = {WEIGHTS: Content.recorded(model["name"], weights, stamp=weights if "@" in weights else None)}
    for name, key in (("data", "data_fingerprint"), ("responses", "replies_fingerprint")):
        if fingerprint := settings.pop(key, None):
            inputs[name] = Content.recorded("the earlier file", fingerprint)
    if tools := settings.get("tools"):  # the fingerprint covered built-in tools, whose code an upgrade may change
        settings["tools"] = {name: value for name, value in tools.items() if name != "fingerprint"}
    return Origin(settings, inputs, (*MODEL_INPUTS[1:], "tool files", "vllm_kwargs", "box_coordinates"))


def _earlier_table_origin(record: Mapping[str, Any], present: Origin) -> Origin:
    """`reproduce` knew the training rows by content, and every other file by the override that named it."""
    overrides = {key: text for key, text in record.get("training", {}).items() if not is_harmless(key)}
    settings, inputs, unrecorded = dict(record.get("sampling", {})), {}, []
    for key, text in overrides.items():
        names = [name for name in present.inputs if key_of(name) == key]
        if names and present.inputs[names[0]].place in text:
            unrecorded += names
        else:
            settings[key] = redacted(text).partition("=")[2] or "removed"
    if rows := record.get("data", {}).get("train"):
        inputs["data.train_files"] = Content.recorded("the earlier file", rows)
    return Origin(settings, inputs, unrecorded)


def say_unchecked(folder: Path, earlier: Origin, present: Origin) -> None:
    if names := [name for name in earlier.unrecorded if name in present.inputs]:
        keys = ", ".join(dict.fromkeys(name.partition(" (")[0] for name in names))
        message = "An earlier release made %s, and did not record the content of: %s. These are taken to be unchanged."
        logger.warning(message, folder, keys)


def _ends(key: str, places: str) -> list[tuple[str, ...]]:
    length = 2 if key == "data.train_files" else 1
    return [Path(place).parts[-length:] for place in places.split(", ")]

"""Composes the training config from our Hydra groups, veRL's own config and the user's overrides."""

import difflib
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from verl_pepo import trainer_configs
from verl_pepo.errors import UserError
from verl_pepo.settings import TrainerOptions

CONFIG_DIR = Path(trainer_configs.__file__).parent
GROUPS = ("algorithm", "task", "model", "preset", "hardware")
_PATH_KEY = re.compile(r"(dir|path|_files?|_name|^tools|algorithm\.method)$")
_ONE_PATH_KEY = re.compile(r"data\.dir|trainer\.\w+_(dir|path)|actor_rollout_ref\.model\.path")
_QUOTES = ("'", '"')


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def load_config(overrides: Sequence[str]) -> DictConfig:
    """The resolved config: it needs none of our resolvers in the Ray processes that it is sent to."""
    _check_choices(overrides)
    try:
        config = _compose(_with_implied(list(map(_with_quoted_paths, overrides))))
        chosen = dict(config.hydra.runtime.choices)
        if path := config.algorithm.method:  # for the run's name
            chosen["algorithm"] = f"{re.split('[/.]', str(path).removesuffix('.py'))[-1]}_{chosen['algorithm']}"
        with open_dict(config):
            del config["hydra"]
        OmegaConf.register_new_resolver("choice", lambda group: chosen[group], replace=True)
        OmegaConf.register_new_resolver("either", lambda value, default: value or default, replace=True)
        OmegaConf.register_new_resolver("is_null", lambda value: value is None, replace=True)
        OmegaConf.register_new_resolver("sum", _sum, replace=True)
        OmegaConf.register_new_resolver("first_file", _first_file, replace=True)
        OmegaConf.resolve(config)
    except OverrideParseException as error:
        raise UserError(
            f"Cannot read the override {error.override!r}. Write key=value, and put a value with commas, spaces or "
            "brackets in quotes that survive the shell: \"key='a value'\"."
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_explain(error)) from None
    return config


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def override_value(override: str) -> Any:
    """Returns the value as Hydra reads it, or None for an override that it cannot read."""
    with suppress(HydraException):
        return OverridesParser.create().parse_override(_with_quoted_paths(override)).value()
    return None


def with_overrides(overrides: Sequence[str], more: Sequence[str]) -> list[str]:
    """`overrides`, in which `more` take the place of any with the same key."""
    replaced = set(map(override_key, more))
    return [*(override for override in overrides if override_key(override) not in replaced), *more]


def command(overrides: Sequence[str], more: Sequence[str]) -> str:
    """The line that a user types to launch with `more` as well."""
    return shlex.join(["verl-pepo", "train", *with_overrides(overrides, more)])


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _with_quoted_paths(override: str) -> str:
    """Hydra's syntax has no accents outside quotes, and reads brackets and commas as its own. A path may have them."""
    key, _, value = override.partition("=")
    if not _PATH_KEY.search(key) or not value or value[0] in _QUOTES:
        return override
    is_list = value.startswith("[") and value.endswith("]")
    if is_list and _ONE_PATH_KEY.fullmatch(override_key(override)):
        return f"{key}={_quoted(value)}"
    with suppress(HydraException):
        parsed = OverridesParser.create().parse_override(override)
        if not parsed.is_sweep_override():
            return override
    if is_list:
        return f"{key}=[{','.join(item if item[:1] in _QUOTES else _quoted(item) for item in _items(value[1:-1]))}]"
    return f"{key}={_quoted(value)}"


def _items(text: str) -> list[str]:
    return [item.strip() for item in re.findall(r"""\s*(?:'[^']*'|"[^"]*"|[^,]+)""", text)]


def _with_implied(overrides: Sequence[str]) -> list[str]:
    """A user's method builds on GRPO, and its options need no `+`. On the CPU, the demo's task has the demo's model."""
    values = {override_key(override): override.partition("=")[2] for override in overrides}
    implied = []
    if values.get("algorithm.method", "null") != "null" and "algorithm" not in values:
        implied.append("algorithm=grpo")
    if (values.get("task"), values.get("hardware")) == ("demo", "cpu") and "model" not in values:
        implied.append("actor_rollout_ref.model.path=${data.dir}/../model")
    return [*implied, *(f"++{each}" if each.startswith("algorithm.options.") else each for each in overrides)]


def _compose(overrides: Sequence[str]) -> DictConfig:
    # By path: Hydra's pkg:// form would import veRL, and torch with it.
    spec = find_spec("verl")
    assert spec and spec.origin
    search_path = f"hydra.searchpath=['file://{Path(spec.origin).parent / 'trainer' / 'config'}']"
    _store_defaults()
    with initialize_config_dir(str(CONFIG_DIR), version_base=None):
        return compose("train", [search_path, *overrides], return_hydra_config=True)


@cache
def _store_defaults() -> None:
    """Gives Hydra the typed options' defaults, which the YAML files name as `options/...`."""
    from verl_pepo.config.savings import SavingsOptions  # here, since these import torch
    from verl_pepo.methods.loading import built_in

    nodes = {kind.section: {"algorithm": {kind.section: kind.defaults()}} for kind in built_in().values()}
    nodes["trainer"] = {"trainer": TrainerOptions.defaults()}
    nodes["savings"] = {"actor_rollout_ref": {"savings": SavingsOptions.defaults()}}
    for name, node in nodes.items():
        ConfigStore.instance().store(name, node, group="options", package="_global_")


def _check_choices(overrides: Sequence[str]) -> None:
    for override in overrides:
        group, _, choice = override.partition("=")
        if group in GROUPS and choice not in choices(group):
            hint = " For another checkpoint, set actor_rollout_ref.model.path." if group == "model" else ""
            raise UserError(f"{override} does not exist. Choose one of: {', '.join(choices(group))}.{hint}")


def _sum(*terms: Any) -> int:
    for term in terms:
        if type(term) is not int:
            raise UserError(f"a length must be an integer, not {term!r}")
    return sum(terms)


def _first_file(*files: str) -> str | None:
    return next((file for file in files if Path(file).expanduser().is_file()), None)


def _explain(error: Exception) -> str:
    first_line = str(error).strip().splitlines()[0]
    unknown = re.match(r"Could not override '([^']+)'", first_line)
    if unknown is None or isinstance(error, MissingConfigException):
        return f"The config is not valid: {first_line}"
    key = unknown[1]
    known = [*GROUPS, *(name for name in _keys(OmegaConf.to_container(_compose([]))) if not name.startswith("hydra."))]
    near = difflib.get_close_matches(key, known, n=1, cutoff=0.8) or [
        name for name in known if name.endswith(f".{key}")
    ]
    hint = f" Did you mean {near[0]}?" if near else ""
    return f"{key} is not a config key.{hint} `train --cfg job` lists the keys; +{key}=... adds a new one."


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")

"""The options of `analyze`, checked against each other and completed from the run's own."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import PROTOCOLS, Protocol
from verl_pepo.evaluation.models import Model
from verl_pepo.settings import SIMILARITY_OPTIONS, PepoSettings

_PREFIX = "algorithm.pepo."
_SAMPLES = 8
_GATE_OPTIONS = ("alpha", "temperature", "fusion", "minmax")


@dataclass(frozen=True)
class Options:
    """None stands for the run's own setting, or else the paper's."""

    replies: Path | None = None
    limit: int | None = None
    samples: int | None = None
    max_tokens: int | None = None
    processor_kwargs: dict[str, Any] | None = None
    overrides: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("limit", "samples", "max_tokens"):
            value, flag = getattr(self, name), f"--{name.replace('_', '-')}"
            if value is not None and value < 1:
                raise UserError(f"{flag} is {value}. Give 1 or more.")
            if value is not None and self.replies and name != "limit":
                raise UserError(f"{flag} has no effect with --replies, as nothing is sampled. Leave it out.")

    def protocol(self, model: Model, dataset: str) -> Protocol:
        """Its temperature is also the one at which entropy is taken, as in training."""
        return Protocol(
            self.samples or _SAMPLES,
            model.run_setting("actor_rollout_ref.rollout.temperature") or 1.0,
            self.max_tokens or model.run_setting("data.max_response_length") or PROTOCOLS[dataset].max_tokens,
        )

    def pepo(self, model: Model) -> PepoSettings:
        given = dict(map(_parsed, self.overrides))
        own = PepoSettings.read({"pepo": model.run_setting("algorithm.pepo")})
        settings = PepoSettings.read({"pepo": asdict(own) | given})
        for name in given:
            if name in _GATE_OPTIONS and name in settings.unused():
                raise UserError(f"{_PREFIX}{name} has no effect under the fusion {settings.fusion}. Leave it out.")
        return settings


def gate_options(settings: PepoSettings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in _GATE_OPTIONS}


def _parsed(override: str) -> tuple[str, Any]:
    names = (*_GATE_OPTIONS, *SIMILARITY_OPTIONS)
    key = override.partition("=")[0].lstrip("+")
    if not key.startswith(_PREFIX) or (name := key.removeprefix(_PREFIX)) not in names:
        raise UserError(f"`analyze` has no option {key}. Give {_PREFIX}NAME=VALUE, for one of: {', '.join(names)}.")
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        parsed = None
    if parsed is None or parsed.is_sweep_override():
        raise UserError(f"{override} does not give one value. Write it as {key}=VALUE.")
    return name, parsed.value()

"""The options of `analyze`, checked against each other and completed from the run's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import PROTOCOLS
from verl_pepo.methods.loading import Default, built_in, chosen
from verl_pepo.methods.pepo import GATE_OPTIONS, SIMILARITY_OPTIONS
from verl_pepo.methods.running import Checked
from verl_pepo.sampling import Protocol

_PREFIX, _FILE = f"algorithm.{Default.section}.", "algorithm.method"
_SAMPLES = 8


@dataclass(frozen=True)
class AnalyzeOptions:
    """None stands for the run's own setting, or else the paper's."""

    responses: Path | None = None
    limit: int | None = None
    samples: int | None = None
    max_tokens: int | None = None
    processor_kwargs: dict[str, Any] | None = None
    overrides: Sequence[str] = ()
    tools: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("limit", "samples", "max_tokens"):
            value, flag = getattr(self, name), f"--{name.replace('_', '-')}"
            if value is not None and value < 1:
                raise UserError(f"{flag} is {value}. Give 1 or more.")
            if value is not None and self.responses and name != "limit":
                raise UserError(f"{flag} has no effect with --replies, as nothing is sampled. Leave it out.")
        if self.tools and self.responses:
            raise UserError("--tools has no effect with --replies, which hold what the tools returned. Leave it out.")

    def protocol(self, model: Model, dataset: str) -> Protocol:
        """Its temperature is also the one at which entropy is taken, as in training."""
        return Protocol(
            self.samples or _SAMPLES,
            model.run_setting("actor_rollout_ref.rollout.temperature") or 1.0,
            self.max_tokens or model.run_setting("data.max_response_length") or PROTOCOLS[dataset].max_tokens,
        )

    def pepo(self, model: Model) -> Default:
        """The settings of the report's VS, whichever method gives the weights."""
        given = self._under(Default.section)
        settings = Default.read({Default.section: (model.run_setting(f"algorithm.{Default.section}") or {}) | given})
        for name in given:
            if name in GATE_OPTIONS and name in settings.unused():
                raise UserError(f"{_PREFIX}{name} has no effect under the fusion {settings.fusion}. Leave it out.")
        return settings

    def method(self, model: Model) -> Checked:
        """Returns the one whose weights are shown: that of the overrides, or else the run's, or else the default."""
        given, algorithm = dict(map(_parsed, self.overrides)), dict(model.run_setting("algorithm") or {})
        gate = [name for name in self._under(Default.section) if name in GATE_OPTIONS]
        if "algorithm" in given and _FILE in given:
            raise UserError(f"algorithm= and {_FILE}= each name a method. Give one of them.")
        if _FILE in given:
            is_runs = Path(algorithm.get("method") or "").name == Path(str(given[_FILE])).name
            options = algorithm.get("options") if is_runs else {}
            algorithm |= {"adv_estimator": "grpo", "method": given[_FILE], "options": options}
        elif "algorithm" in given or gate:
            algorithm |= {"adv_estimator": given.get("algorithm", Default.estimators[0]), "method": None, "options": {}}
        elif algorithm.get("method") and not model.is_checkpoint:  # a downloaded model must not choose code to run
            raise UserError(
                f"{model.path} was trained with the method in {algorithm['method']}. Add {_FILE}=FILE for its "
                f"weights, or algorithm={Default.estimators[0]} for PEPO's."
            )
        checked = chosen(algorithm | {"options": (algorithm.get("options") or {}) | self._under("options")})
        if not checked.method.weighs_tokens and given.keys() & {"algorithm", _FILE}:
            names = ", ".join(name for name, kind in built_in().items() if kind().weighs_tokens)
            raise UserError(f"{checked.source} has no token weights to show. Give algorithm= one of: {names}.")
        if not checked.method.weighs_tokens or checked.method.section == Default.section:
            return Checked(self.pepo(model), "PEPO")
        if gate:
            raise UserError(f"{_PREFIX}{gate[0]} has no effect on the weights of {checked.source}. Leave it out.")
        return checked

    def _under(self, section: str) -> dict[str, Any]:
        prefix = f"algorithm.{section}."
        given = map(_parsed, self.overrides)
        return {key.removeprefix(prefix): value for key, value in given if key.startswith(prefix)}


def _parsed(override: str) -> tuple[str, Any]:
    names = (*GATE_OPTIONS, *SIMILARITY_OPTIONS)
    key = override.partition("=")[0].lstrip("+")
    if key not in ("algorithm", _FILE, *(_PREFIX + name for name in names)) and not key.startswith(
        "algorithm.options."
    ):
        raise UserError(
            f"`analyze` has no option {key}. Give algorithm=NAME, {_FILE}=FILE, or {_PREFIX}NAME=VALUE for one of: "
            f"{', '.join(names)}."
        )
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        parsed = None
    if parsed is None or parsed.is_sweep_override():
        raise UserError(f"{override} does not give one value. Write it as {key}=VALUE.")
    return key, parsed.value()

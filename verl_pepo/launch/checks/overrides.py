"""Whether each option that the user typed can take effect."""

from collections.abc import Sequence

from omegaconf import DictConfig

from verl_pepo.config.losses import unused_by_loss
from verl_pepo.config.plan import SIMILARITY
from verl_pepo.errors import UserError
from verl_pepo.launch.config import override_key
from verl_pepo.methods.loading import Default, built_in, chosen
from verl_pepo.methods.pepo import SIMILARITY_OPTIONS
from verl_pepo.settings import trainer_options
from verl_pepo.tools.toolbox import sources_in


def check_overrides(config: DictConfig, overrides: Sequence[str]) -> None:
    checked, trainer = chosen(config.algorithm), trainer_options(config)
    method, measures = checked.method, SIMILARITY in checked.columns.values()
    label = checked.source if checked.is_users else f"the {checked.source} estimator"
    owners = {kind.section: kind.estimators[0] for kind in built_in().values()}
    only_logs = not measures and (trainer.log_similarity or trainer.shaded_replies_freq > 0)
    unused = unused_by_loss(config)
    for key in map(override_key, overrides):
        top, section, option, *_ = *(f"algorithm.{Default.section}" if key == "preset" else key).split("."), "", ""
        if key in unused:
            raise UserError(f"{key} has no effect with {unused[key]}. Drop one of the two.")
        if top == "tool_limits" and not sources_in(config.tools):
            raise UserError(f"{key} has no effect without tools. Add tools=zoom or a file of your own, or drop it.")
        if key == "trainer.log_similarity" and measures and not trainer.log_similarity:
            raise UserError(f"{key}=false has no effect with {label}, which always logs VS. Drop it.")
        if top != "algorithm" or (only_logs and section == Default.section and option in SIMILARITY_OPTIONS):
            continue
        if section != method.section and section in owners:
            raise UserError(f"{key} has no effect with {label}. Use algorithm={owners[section]}, or drop it.")
        if section == method.section and (cause := method.unused().get(option)):
            setting = f"algorithm.{section}.{cause}={getattr(method, cause)}"
            raise UserError(f"{key} has no effect with {setting}. Drop one of the two.")

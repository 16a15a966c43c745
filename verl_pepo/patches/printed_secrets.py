"""veRL prints its whole config, and sends it to W&B and other trackers, secrets included."""

import pprint
from typing import Any

from verl_pepo.patches import recorded
from verl_pepo.redaction import redacted


@recorded
def apply_to_launch() -> None:
    """Ray sends veRL's runner to its worker with the names that it uses, so this reaches the driver's print too."""
    from verl.trainer import main_ppo

    main_ppo.pprint = _pprint_redacted


@recorded
def apply_to_trackers() -> None:
    from verl.trainer.ppo.v1 import trainer_base

    trainer_base.Tracking = _tracking


def _pprint_redacted(config: Any) -> None:
    pprint.pprint(redacted(config))


def _tracking(*, config: Any, **options: Any) -> Any:
    from verl.utils.tracking import Tracking

    return Tracking(config=redacted(config), **options)

"""veRL's agent loop only logs the error of a rollout or a reward, so the driver learns that it failed and not why."""

import logging
from collections.abc import Callable
from typing import Any


def apply(agent_loop_tq: Any, report: Callable[[BaseException], None]) -> None:
    class Reporter(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.exc_info and (error := record.exc_info[1]):
                report(error)

    agent_loop_tq.logger.addHandler(Reporter(logging.ERROR))

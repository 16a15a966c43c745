"""The lines in which the driver tells the user how the run is going."""

import re
from collections import deque
from collections.abc import Mapping
from datetime import timedelta
from statistics import fmean
from typing import Any

from verl_pepo.workers.status import say

_REWARDS = {
    "critic/score/mean": "reward {:.2f}",
    "reward/acc": "accuracy {:4.0%}",
}
_LOSS = {"actor/loss": "loss {:.3f}"}  # in their place, where the responses are given
_FIGURES = {
    "response_length/mean": "length {:.0f}",
    "tools/calls": "tool calls {:.1f}",
    "actor/entropy": "entropy {:.2f}",
    "pepo/vs_mean": "VS {:.2f}",
}
_VALIDATION = re.compile(r"val-core/(?P<source>.+)/(?P<name>acc|reward)/mean@\d+")


class Progress:
    def __init__(self, samples: bool = True) -> None:
        self._figures = (_REWARDS if samples else _LOSS) | _FIGURES
        self._seconds: deque[float] = deque(maxlen=20)

    def step(self, step: int, total: int, metrics: Mapping[str, Any]) -> None:
        """The time left goes by the latest steps, and leaves out validation."""
        self._seconds.append(metrics["timing_s/step"])
        left = timedelta(seconds=round(fmean(self._seconds) * (total - step)))
        figures = [form.format(metrics[name]) for name, form in self._figures.items() if name in metrics]
        say("  ".join([f"step {step:{len(str(total))}d}/{total}", *figures, f"{left} left"]), steps=(step, total))


def say_resumed(step: int) -> None:
    say(f"Resuming after step {step}")


def say_validation(step: int, metrics: Mapping[str, Any]) -> None:
    results = [
        f"{found['source']} {value:.1%}" if found["name"] == "acc" else f"{found['source']} reward {value:.2f}"
        for name, value in metrics.items()
        if (found := _VALIDATION.fullmatch(name))
    ]
    say(f"validation at step {step}: {', '.join(results)}")

"""lambda: how much of the token weights reaches the advantage at each step."""

SCHEDULES = ("linear", "constant")


def strength_at(step: int, total_steps: int, schedule: str = "linear", final: float = 1.0) -> float:
    """lambda at `step`, counted from 1: it rises linearly to `final` at the last step, or stays at `final`."""
    return final if schedule == "constant" else final * min(1.0, step / total_steps)

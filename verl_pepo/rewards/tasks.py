"""One reward function per task, with the signature of veRL's `custom_reward_function`.

`score` is the reward. The other keys are logged.
"""

from typing import Any

from verl_pepo.rewards import maths
from verl_pepo.rewards.replies import closed_answer, follows_template


def geometry(solution_str: str, ground_truth: Any, **_: Any) -> dict[str, float]:
    """Format reward + accuracy reward, each 0 or 1."""
    verdict = maths.grade(closed_answer(solution_str) or "", ground_truth)
    well_formed, correct = float(follows_template(solution_str)), float(verdict is maths.Verdict.CORRECT)
    return {
        "score": well_formed + correct,
        "format": well_formed,
        "acc": correct,
        "grader_gave_up": float(verdict is maths.Verdict.GAVE_UP),
    }

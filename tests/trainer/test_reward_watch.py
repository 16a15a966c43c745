"""The warnings about rewards that teach nothing."""

import pytest

from verl_pepo.trainer.reward_watch import RewardWatch


@pytest.fixture
def warnings_of(caplog):
    def watch(steps, groups=8, varied=8, form=(0, 1), cut=0, ends=False):
        """Groups of two responses. Of each step's, the first `varied` have unequal rewards and `cut` are cut off."""
        watching = RewardWatch(max_response_length=6)
        for step in range(steps):
            names = [f"{step}-{group}" for group in range(groups) for _ in range(2)]
            rewards = [float(at == 0 and group < varied) for group in range(groups) for at in range(2)]
            parts = {"score": rewards, "format": list(form) * groups, "grader_gave_up": [0.0] * len(names)}
            cut_off = [at < 2 * cut for at in range(len(names))]
            watching.add_step(names, rewards, parts, cut_off, is_last=ends and step == steps - 1)
        return caplog.messages

    return watch


def test_a_healthy_run_has_none(warnings_of):
    assert warnings_of(5, varied=1, cut=4) == []


@pytest.mark.parametrize(
    ("fault", "finding", "remedy"),
    [
        ({"form": (0, 0)}, "'format' was 0 in all of the first 32 responses", "--instruction none"),
        ({"form": (1, 1)}, "'format' was 1 in all", "harder questions"),
        ({"varied": 0}, "In 16 of the first 16 groups", "rollout.n"),
        ({"cut": 5}, "20 of the first 32 responses were cut off at data.max_response_length=6", "Raise it"),
    ],
)
def test_each_fault_is_named_once_with_a_remedy(warnings_of, fault, finding, remedy):
    (warning,) = warnings_of(5, **fault)
    assert finding in warning and remedy in warning


def test_it_waits_for_enough_groups_unless_the_run_ends(warnings_of):
    assert warnings_of(3, groups=4, varied=0) == []
    assert len(warnings_of(1, groups=4, varied=0, ends=True)) == 1

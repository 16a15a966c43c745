from functools import cache

import pytest

from tests.tiny_models import load
from tests.workers.actor_step import plain_step, responses


@pytest.fixture(scope="session")
def expected(tiny):
    """expected(family) is a step by the plain formula, in float32 on the CPU."""

    @cache
    def step(family):
        model, processor = load(tiny(family))
        return plain_step(model, responses(processor))

    return step

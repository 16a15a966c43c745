import pytest

from tests.methods import reference
from tests.methods.steps import step_of
from tests.methods.test_worked_numbers import close, method, random_step, rows_of
from verl_pepo.methods import Similarity


def weights(*cosines, **options):
    return method("vgpo", **options).credit(step_of(cosines, {Similarity(): cosines})).weights


def test_the_worked_example():
    group, f = ([0.2, 0.4, 0.5, 0.3], [0.6, 0.1]), ([0.5625, 1.0625, 1.5625, 0.8125], [1.5, 0.5])
    close(weights(*group, response_factor=False), f)
    close(weights(*group, token_factor=False), [[1.5] * 4, [0.9] * 2])
    close(weights(*group), [[1.5 * value for value in f[0]], [0.9 * value for value in f[1]]])


def test_rounding_does_not_rank_equal_responses():
    close(weights([0.2, 0.3, 0.5], [0.2, 0.300001, 0.5], token_factor=False), [[1] * 3] * 2)


@pytest.mark.parametrize("seed", range(5))
def test_it_equals_the_plain_formula_and_leaves_text_only_rows_alone(seed):
    step = random_step(seed)
    want = reference.vgpo_weights(rows_of(step.similarity, step)[:9], step.groups[:9].tolist())
    close(method("vgpo").credit(step).weights, want + rows_of(step.mask.float(), step)[9:])

"""Small cases, worked out on paper."""

import math

import numpy as np
import pytest

from tests.analysis.helpers import measured
from verl_pepo.analysis.statistics import Contrast, Spread, aggregates, shift_by_percentile
from verl_pepo.analysis.words import Word, frequent_words, highest


@pytest.mark.parametrize(
    ("values", "mean", "top", "bottom"),
    [([3], 3, 3, 3), (range(10), 4.5, 9, 0), (range(11), 5, 9.5, 0.5), (range(29, -1, -1), 14.5, 28, 1)],
)
def test_k_is_a_tenth_rounded_up(values, mean, top, bottom):
    assert aggregates(np.array(values)) == {"vs_mean": mean, "vs_top": top, "vs_bottom": bottom}


def test_a_question_counts_once_on_each_side():
    responses = [measured([1, 3], "a"), measured([6], "a"), measured([1], "a", False), measured([9], "b", False)]
    contrast = Contrast.of(responses, "vs_mean")
    assert (contrast.right, contrast.wrong, contrast.differences) == ({"a": 4}, {"a": 1, "b": 9}, [3])
    assert contrast.paired() is None


def test_the_paired_interval_is_near_the_normal_one():
    right = {str(number): number + number % 2 for number in range(400)}
    paired = Contrast(right, {str(number): number for number in range(400)}).paired()
    margin = 1.96 * 0.5 / math.sqrt(400)
    assert paired == pytest.approx((0.5, 0.5 - margin, 0.5 + margin), abs=0.005)


def test_percentiles_pool_the_tokens_of_all_responses():
    parts = [list(range(0, 5)), list(range(5, 20))]
    responses = [
        measured(part, entropy=[-value for value in part], shift=[2 * value for value in part]) for part in parts
    ]
    means, counts = shift_by_percentile(responses, "similarity")
    assert means.tolist() == [1, 5, 9, 13, 17, 21, 25, 29, 33, 37] and set(counts) == {2}
    assert shift_by_percentile(responses, "entropy")[0].tolist() == means.tolist()[::-1]


def test_equal_values_share_a_bin():
    means, counts = shift_by_percentile([measured([0] * 9 + [1], shift=[1] * 8 + [10, 7])], "similarity")
    assert counts.tolist() == [0, 0, 0, 0, 9, 0, 0, 0, 0, 1]
    assert means[[4, 9]].tolist() == [2, 7] and np.isnan(means).sum() == 8


def test_nearly_uniform_looks_at_the_middle_90_percent():
    assert Spread.of(np.array([0.2, *[0.95, 1.05] * 50, 3.0])).nearly_uniform
    assert not Spread.of(np.array([0.95] * 90 + [1.45] * 10)).nearly_uniform


def test_a_word_needs_50_occurrences():
    responses = [
        measured([1] * 25 + [3] * 25, entropy=[4] * 50, texts=["angle"] * 25 + [" angle"] * 25),
        measured([9] * 49, texts=["rare"] * 49),
    ]
    assert frequent_words(responses) == [Word("angle", 50, 2, 4)]


def test_special_tokens_and_markup_are_no_words():
    texts = ["<th", "ink", ">We", " \\", "frac", " ink", " 7", ",", "\n", "</", "answer", ">", "\ufffd", "[end]"]
    words = frequent_words([measured(list(range(len(texts))), texts=texts)] * 50)
    assert words == [Word("7", 50, 6, 1), Word(">We", 50, 2, 1), Word("ink", 50, 5, 1)]


def test_the_top_100_are_ranked_by_their_mean():
    words = [Word(str(number), 1000 - number, number, -number) for number in range(150)]
    assert [word.text for word in highest(words, "similarity")] == [str(number) for number in range(149, 49, -1)]
    assert highest(words, "entropy") == words[:100]

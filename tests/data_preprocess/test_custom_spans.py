"""The part of a video that a row's start and end select."""

import pytest
from PIL import Image

from tests.data_preprocess.clips import numbers, video
from tests.data_preprocess.files import write

PLAIN = {"video": "a.mp4", "question": "Why?", "answer": "3"}
WHOLE = list(range(0, 40, 5))
FOUR_SECONDS = video(40)


@pytest.fixture
def table(source):
    write(source / "a.mp4", FOUR_SECONDS)
    return lambda *rows: write(source / "rows.jsonl", [PLAIN | row for row in rows])


def frames(splits):
    return [numbers(row.videos[0]["frames"]) for row in splits["train"]]


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ({"start": 1, "end": 3}, []),
        ({"Start Time": "0:01", "End Time": "00:00:03,000"}, []),
        ({"start": "1,0", "end": "3 s"}, []),
        ({"start_ms": 1000, "end_ms": 3000}, []),
        ({"start_frame": 10, "end_frame": 29}, []),
        ({"start": 10, "end": 29}, ["--time-units=frames"]),
        ({"from": 1000, "to": 3000}, ["--column=start=from", "--column=end=to", "--time-units=milliseconds"]),
        ({"video": {"path": "a.mp4", "start": 1, "end": 3}}, []),
    ],
)
def test_only_the_part_between_start_and_end_is_sampled(prepare, table, row, options):
    assert frames(prepare("custom", table(row), *options)) == [[10, 15, 20, 25]]
    assert "not used" not in prepare.stdout


def test_rows_that_share_a_video_get_their_own_parts(prepare, table):
    file = table({"start": "", "end": 1}, {"start": 3, "end": 4.4}, {"start": None, "end": None})
    assert frames(prepare("custom", file)) == [[0, 5], [30, 35], WHOLE]
    assert frames(prepare("custom", file, "--column=start=", "--column=end=")) == [WHOLE] * 3


def test_times_that_are_the_answer_do_not_cut_the_video(prepare, table):
    assert frames(prepare("custom", table({"start": 1, "end": 2.5, "answer": "1.0 to 2.5 s"}))) == [WHOLE]


@pytest.mark.parametrize("row", [{"start": 2, "end": 30}, {"start": 120, "end": 124}])
def test_times_that_do_not_fit_as_seconds_need_the_flag(prepare, table, row):
    message = prepare.error("custom", table({"start": 0, "end": 1}, row), "--skip-bad-rows")
    assert "--time-units" in message and "--column start=" in message and "--skip-bad-rows" not in message


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"start": 3, "end": 1}, "end is not after its start"),
        ({"start": "dawn"}, "Write seconds"),
        ({"start": "0:09"}, "ends after 4 s"),
        ({"video": ["a.mp4", "a.mp4"], "end": 1}, "for 2 videos"),
    ],
)
def test_a_faulty_part_is_named(prepare, table, row, cause):
    assert cause in prepare.error("custom", table(row))


@pytest.mark.parametrize("size", [(2, 2), (16, 10)])
def test_a_very_small_video_is_kept(prepare, table, source, size):
    write(source / "17.mp4", video([Image.new("RGB", size)]))
    assert len(prepare("custom", table({"video": "17.0"}))["train"][0].videos[0]["frames"]) == 2
    assert f"of {size[0]}x{size[1]}" in prepare.stdout

import base64
import json
from io import BytesIO

import pyarrow.parquet as pq
import pytest
from PIL import Image

from tests.data_preprocess.clips import gif, numbered, numbers, video
from tests.data_preprocess.files import RED, as_version_1, encoded, png, write
from verl_pepo.data_preprocess import decoding
from verl_pepo.data_preprocess.rows import Row, write_rows
from verl_pepo.data_preprocess.videos import Clip, FrameSampling, clip_of
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import read_items

MP4, SHORT = video(20), video(10, "webm")
OF_MP4, OF_SHORT = ([0, 5, 10, 15], 2), ([0, 5], 2)
FRAMES = [encoded(numbered(number)) for number in range(12)]
NAMES = ["frames/1.png", "frames/2.png", "frames/3.png"]
OF_NAMES = ([1, 2, 3], 2)
ASKED = {"question": "Why?", "answer": "3"}
BARE = ("--instruction", "none")


def seen(row):
    return [(numbers(clip["frames"]), clip["fps"]) for clip in row.videos]


def chat(*parts):
    return {"messages": [{"role": "user", "content": list(parts)}, {"role": "assistant", "content": "3"}]}


@pytest.fixture
def filmed(with_image):
    write(with_image / "a.mp4", MP4)
    write(with_image / "b.webm", SHORT)
    write(with_image / "c.gif", gif(20))
    write(with_image / "7.mp4", MP4)
    write(with_image / "packed.zip", {"inner/z.mp4": MP4, "inner/4.png": FRAMES[4]})
    for number, frame in enumerate(FRAMES):
        write(with_image / f"frames/{number}.png", frame)
    return with_image


@pytest.fixture
def convert(prepare, filmed):
    def run(records, *options, suffix="jsonl"):
        return prepare("custom", write(filmed / f"rows.{suffix}", records), *BARE, *options)["train"]

    return run


@pytest.fixture
def sampled(monkeypatch):
    """Every file that is decoded."""
    files, sample = [], decoding.sample
    monkeypatch.setattr(decoding, "sample", lambda file, sampling: files.append(file) or sample(file, sampling))
    return files


WHY = {"type": "text", "text": "Why?"}
BASE64 = base64.b64encode(MP4).decode()


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        *(({"video": cell}, OF_MP4) for cell in ("a.mp4", "c.gif", "a", 7, "z.mp4", "packed.zip/inner/z.mp4")),
        ({"video": BASE64}, OF_MP4),
        ({"video": f"data:video/mp4;base64,{BASE64}"}, OF_MP4),
        ({"video_path": "file://a.mp4"}, OF_MP4),
        ({"videos": ["a.mp4"], "question": "<video>Why?"}, OF_MP4),
        ({"video": "a.mp4", "question": "<image>Why?"}, OF_MP4),  # LLaVA-Video
        ({"question": "<video>a.mp4</video>Why?"}, OF_MP4),
        ({"image": "a.mp4"}, OF_MP4),
        ({"video": NAMES}, OF_NAMES),
        ({"videos": NAMES}, OF_NAMES),
        ({"videos": [NAMES]}, OF_NAMES),
        ({"video": json.dumps(NAMES)}, OF_NAMES),
        ({"video": ["frames/1.png", "inner/4.png"]}, ([1, 4], 2)),
        ({"video": "frames"}, (list(range(12)), 2)),
        ({"videos": [{"type": "video", "video": "a.mp4", "fps": 1}]}, ([0, 10], 1)),
        ({"videos": [{"video": "a.mp4", "nframes": 10}]}, (list(range(0, 20, 2)), 5)),
        ({"videos": [{"video": "a.mp4", "video_start": 0.3, "video_end": 1.3}]}, ([3, 8], 2)),
        ({"videos": [{"video": NAMES, "sample_fps": 0.5}]}, ([1, 2, 3], 0.5)),
        (chat({"type": "video", "video": "a.mp4", "fps": 1}, WHY), ([0, 10], 1)),
        (chat({"type": "video", "video": NAMES}, WHY), OF_NAMES),
        (chat({"type": "video", "path": "a.mp4"}, WHY), OF_MP4),
        (chat({"type": "video_url", "video_url": {"url": "a.mp4"}}, WHY), OF_MP4),
        (chat({"type": "video"}, WHY) | {"videos": ["a.mp4"]}, OF_MP4),
    ],
    ids=lambda value: str(value)[:60],
)
def test_each_way_to_give_a_video(convert, record, expected):
    (row,) = convert([record if "messages" in record else ASKED | record])
    assert (row.prompt, row.images, seen(row)) == ("<video>Why?", [], [expected])


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (MP4, [OF_MP4]),
        ({"bytes": MP4, "path": "elsewhere.mp4"}, [OF_MP4]),
        ({"bytes": None, "path": "a.mp4"}, [OF_MP4]),
        ([MP4, gif(10)], [OF_MP4, OF_SHORT]),
        ([{"bytes": frame, "path": None} for frame in FRAMES[1:4]], [OF_NAMES]),
    ],
    ids=range(5),
)
def test_parquet_cells(convert, cell, expected):
    filled, empty = convert([ASKED | {"video": cell}, ASKED | {"video": None}], suffix="parquet")
    assert (seen(filled), seen(empty)) == (expected, [])


def test_a_saved_dataset_with_the_video_feature(prepare, source):
    import datasets

    table = datasets.Dataset.from_list([ASKED | {"video": {"bytes": MP4, "path": "a.mp4"}}])
    table.cast_column("video", datasets.Video()).save_to_disk(source)
    assert seen(prepare("custom", source)["train"][0]) == [OF_MP4]


def test_videos_images_and_text_in_one_table(convert, prepare):
    table = (
        "Video;Image;Question;Answer\n"
        ";;What does <video> do?;1\n"
        "NaN;red.png;Why?;1\n"
        "a.mp4;red.png;Why?;1\n"
        "a.mp4;red.png;Is <image> in <video>?;1\n"
        "['a.mp4', 'b.webm'];;<video_2> or <video_1>?;1\n"
    )
    assert [(row.prompt, row.colours, seen(row)) for row in convert(table, suffix="csv")] == [
        ("What does <video> do?", [], []),
        ("<image>Why?", [RED], []),
        ("<video><image>Why?", [RED], [OF_MP4]),
        ("Is <image> in <video>?", [RED], [OF_MP4]),
        ("<video> or <video>?", [], [OF_SHORT, OF_MP4]),
    ]
    assert prepare.stdout.endswith("5 rows kept, 0 dropped\n  1 kept with a note: no image\n")
    items = list(read_items(prepare.out / "train.parquet", "custom"))
    assert items[0].messages == [{"role": "user", "content": "What does <video> do?"}]
    assert [part["type"] for part in items[3].messages[0]["content"]] == ["text", "image", "text", "video", "text"]
    assert [(numbers(part["frames"]), part["fps"]) for part in items[4].videos] == [OF_SHORT, OF_MP4]


def test_folders_of_classes(prepare, source):
    for name in ("train/jump/1.mp4", "train/run/1.MP4", "val/run/2.mp4"):
        write(source / name, MP4)
    splits = prepare("custom", source, *BARE)
    assert [(row.answer, seen(row)) for row in splits["train"]] == [("jump", [OF_MP4]), ("run", [OF_MP4])]
    assert splits["val"][0].prompt == "<video>What does the video show? Give the name of its class."
    assert "videos    4 frames of 128x32 at 2 fps" in prepare.stdout and "not used" not in prepare.stdout


def test_a_hugging_face_video_folder(prepare, source):
    write(source / "train/a.mp4", MP4)
    write(source / "test/b.webm", SHORT)
    write(source / "test/spare.mp4", MP4)
    write(source / "metadata.csv", "file_name,question,answer\ntrain/a.mp4,Why?,1\ntest/b.webm,Why?,2\n")
    splits = prepare("custom", source)
    assert {name: seen(row) for name, (row,) in splits.items()} == {"train": [OF_MP4], "test": [OF_SHORT]}
    assert prepare.stdout.endswith("Other files that were not used: test/spare.mp4\n")


def test_llama_factory_with_its_own_column_name(prepare, filmed):
    turns = [{"from": "human", "value": "<video>Why?"}, {"from": "gpt", "value": "3"}]
    write(filmed / "qa.json", [{"conversations": turns, "clips": ["a.mp4"]}])
    columns = {"messages": "conversations", "videos": "clips"}
    write(filmed / "dataset_info.json", {"qa": {"file_name": "qa.json", "columns": columns}})
    assert seen(prepare("custom", filmed)["train"][0]) == [OF_MP4]


def test_videos_in_another_folder(prepare, filmed, tmp_path):
    table = write(tmp_path / "tables/rows.jsonl", [ASKED | {"video": "a.mp4"}])
    assert "a.mp4 does not exist" in prepare.error("custom", table)
    assert seen(prepare("custom", table, "--image-dir", filmed)["train"][0]) == [OF_MP4]


def test_a_gif_is_an_image_until_its_column_is_named_as_video(convert):
    (row,) = convert([ASKED | {"image": "c.gif"}])
    assert (len(row.images), row.videos) == (1, [])
    (row,) = convert([ASKED | {"image": "c.gif"}], "--column", "video=image")
    assert (row.images, seen(row)) == ([], [OF_MP4])


@pytest.mark.parametrize(
    "text", ["Holiday", "frames", "absent.mp4", 12, True, {"title": "x"}, ["x", "y"], [], "[draft"]
)
def test_a_column_named_video_that_holds_none_is_not_used(convert, prepare, text):
    (row,) = convert([ASKED | {"image": "red.png", "video": text}])
    assert (row.prompt, row.videos) == ("<image>Why?", [])
    assert ("'video' is not used, as no cell of it leads to a video" in prepare.stdout) == bool(text)


def test_a_question_on_html_stays_text(convert):
    question = "What does <video>film.mp4</video> show?"
    assert [(row.prompt, row.videos) for row in convert([ASKED | {"question": question}])] == [(question, [])]


def test_a_wrong_path_in_a_table_that_also_has_pictures_is_not_passed_over(prepare, filmed):
    table = write(filmed / "rows.csv", "photo,video,question,answer\nred.png,,Why?,1\n,absent.mp4,Why?,1\n")
    assert "absent.mp4 does not exist" in prepare.error("custom", table, "--column", "image=photo")


def test_ids_without_their_files_do_not_give_a_dataset_of_text(prepare, filmed):
    table = write(filmed / "rows.jsonl", [ASKED | {"video": "3238737531"}])
    assert "--column video=NAME" in prepare.error("custom", table)
    assert "3238737531 does not exist" in prepare.error("custom", table, "--column", "video=video")
    assert not prepare("custom", table, "--column", "video=")["train"][0].videos


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"video": "absent.mp4"}, "absent.mp4 does not exist"),
        ({"video": "red.png"}, "is an image"),
        ({"video": "rows.jsonl"}, "is none of MP4"),
        ({"video": "https://example.invalid/a.mp4"}, "is a web address"),
        ({"video": ["frames/1.png", "red.png"]}, "frame 2 of the video is 40x30"),
        ({"video": ["frames/1.png", "absent.png"]}, "absent.png does not exist"),
        ({"video": ["a.mp4"] * 9}, "9 videos; the limit is 8"),
        ({"video": {"video": "a.mp4", "fps": "fast"}}, "fps is 'fast'"),
        ({"video": {"video": "a.mp4", "video_start": 5}}, "before the start"),
        ({"video": {"video": NAMES, "video_end": 1}}, "cannot cut a list"),
        ({"video": {"fps": 2}}, "a video is empty"),
        ({"video": "", "question": "<video>Why?"}, "the video is empty"),
        ({"question": "<video><video>Why?"}, "2 <video> marker(s) for 1"),
        ({"question": "<video><audio>Why?"}, "placeholder"),
        ({"question": chat(WHY, {"type": "video"})["messages"], "video": None}, "a video is empty"),
        ({"question": [{"role": "system", "content": [{"type": "video"}]}, *chat(WHY)["messages"]]}, "system turn"),
    ],
)
def test_a_bad_row_is_named_and_can_be_skipped(convert, prepare, change, cause):
    good = ASKED | {"video": "a.mp4"}
    assert len(convert([good, good | change], "--skip-bad-rows")) == 1
    assert "rows.jsonl, line 2: " in prepare.stderr and cause in prepare.stderr


def test_the_flags_outrank_an_entrys_settings_but_not_a_lists_rate(convert, prepare):
    entries = [{"video": "a.mp4", "fps": 1, "min_pixels": 9}, {"video": NAMES, "sample_fps": 3}, NAMES, "frames"]
    flags = "--video-fps", 5, "--video-max-frames", 4, "--video-max-pixels", 1024
    (row,) = convert([ASKED | {"videos": entries}], *flags)
    assert seen(row) == [OF_MP4, ([1, 2, 3], 3), ([1, 2, 3], 5), ([0, 3, 6, 9], 5 / 3)]
    assert {Image.open(BytesIO(frame)).size for clip in row.videos for frame in clip["frames"]} == {(64, 16)}
    assert "thinned evenly to 4" in prepare.stdout and "'min_pixels' is not used" in prepare.stdout


@pytest.mark.parametrize(
    ("flag", "value"), [("--video-fps", 1), ("--video-max-frames", 8), ("--video-max-pixels", 999)]
)
def test_a_flag_that_cannot_take_effect_is_an_error(prepare, filmed, flag, value):
    table = write(filmed / "rows.jsonl", [ASKED | {"image": "c.gif"}])
    assert f"{flag} has no effect, as no row has a video" in prepare.error("custom", table, flag, value)
    assert "Give a number from" in prepare.error("custom", table, flag, 0)
    assert f"{flag} has no effect on geometry3k" in prepare.error("geometry3k", table, flag, 8)


def test_a_prepared_file_is_prepared_again_without_loss(convert, prepare, filmed):
    write(filmed / "long.mp4", video(40))
    first = convert([ASKED | {"video": "long.mp4"}, ASKED], "--video-fps", 10, "--video-max-frames", 40)
    assert prepare("custom", prepare.out / "train.parquet", *BARE)["train"] == first


@pytest.mark.parametrize(
    "record", [ASKED | {"video": "a.mp4"}, ASKED | {"video": 7}, chat({"type": "video", "video": "inner/z.mp4"}, WHY)]
)
def test_a_file_that_several_rows_name_is_decoded_once(convert, sampled, record):
    other = ASKED | {"video": "b.webm", "split": "train"}
    found = convert([record | {"split": "train"}, other, record | {"split": "train"}, record | {"split": "val"}])
    assert [seen(row) for row in found] == [[OF_MP4], [OF_SHORT], [OF_MP4]]
    assert len(sampled) == 2


def test_bytes_that_several_rows_hold_are_decoded_once(convert, sampled):
    found = convert([ASKED | {"video": {"bytes": data}} for data in (MP4, SHORT, MP4)], suffix="parquet")
    assert ([seen(row) for row in found], sampled) == ([[OF_MP4], [OF_SHORT], [OF_MP4]], [MP4, SHORT])


def test_rows_with_and_without_videos_share_a_file(tmp_path):
    plain = [Row(str(number), "<image>Why?", [png()], "1") for number in range(140)]
    late = Row("late", "<video>Why?", [], "1", videos=[clip_of(FRAMES[:2], FrameSampling(fps=0.5))])
    assert write_rows([*plain, late, *plain], "mine", tmp_path / "rows.parquet") == 281
    table = pq.read_table(tmp_path / "rows.parquet")
    assert table.schema.metadata[b"verl_pepo_format_version"] == b"2"
    assert [info["index"] for info in table["extra_info"].to_pylist()] == list(range(281))
    stored = table["videos"].to_pylist()
    assert stored == [*[[]] * 140, [{"frames": list(late.videos[0].frames), "fps": 0.5}], *[[]] * 140]


@pytest.mark.parametrize(
    ("frames", "fps", "cause"), [([], 2, "no frames"), (FRAMES, 0, "no frame rate"), (FRAMES * 65, 2, "780 frames")]
)
def test_a_clip_that_would_stop_training_is_refused(tmp_path, frames, fps, cause):
    with pytest.raises(UserError, match=f"Row q7: .*{cause}"):
        write_rows([Row("q7", "<video>Why?", [], "1", videos=[Clip(frames, fps, 128, 32)])], "mine", tmp_path / "rows")


@pytest.mark.parametrize("order", [1, -1])
def test_verl_loads_files_with_and_without_videos_together(tmp_path, monkeypatch, order):
    import datasets
    from omegaconf import OmegaConf
    from verl.utils.dataset.rl_dataset import RLHFDataset

    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    clip = clip_of(FRAMES[:2], FrameSampling())
    files = [str(tmp_path / name) for name in ("old.parquet", "new.parquet")]
    write_rows(
        [Row("image", "<image>Why?", [png()], "1"), Row("text", "<video>?", [], "1")], "mine", tmp_path / files[0]
    )
    as_version_1(files[0], files[0])
    write_rows([Row("video", "<video><image>Why?", [png()], "1", videos=[clip])], "mine", tmp_path / files[1])
    dataset = RLHFDataset(files[::order], None, OmegaConf.create({"filter_overlong_prompts": False}), object())
    contents = {row["extra_info"]["id"]: row["raw_prompt"][0]["content"] for row in map(dataset.__getitem__, range(3))}
    assert contents["video"][0] == {"type": "video", "frames": list(clip.frames), "fps": 2}
    assert [part["type"] for part in contents["image"]] == ["image", "text"]
    assert contents["text"] == "<video>?"

"""The files and folders of other tools, as `prepare custom` finds them."""

import base64
import csv
import io
import random

import datasets
import pytest
from PIL import Image, features

from tests.data_preprocess.files import BLUE, GEOMETRY, RED, encoded, hub_image, png, write
from verl_pepo.data_preprocess.images import FORMATS

PLAIN = {"image": "red.png", "question": "Why?", "answer": "3"}
WORDS = ["é", "猫", '"so"', "it's", "a,b", "x;y", "a|b", "$\\frac{1}{2}$", "50%", "NA", "007", "1.50", "{k}", "#", "up"]


def delimited(rows, separator=","):
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list({name: 0 for row in rows for name in row}), delimiter=separator)
    writer.writeheader()
    writer.writerows(rows)
    return buffer.getvalue()


def b64(data):
    return base64.b64encode(data).decode()


def answers(splits):
    return {split: [row.answer for row in rows] for split, rows in splits.items()}


def random_table(rng):
    """Rows in two splits. Some have options, and some share an image."""
    rows = []
    for number in range(rng.randint(4, 8)):
        options = [f"{word} kind" for word in rng.sample(WORDS, rng.randint(2, 5))] if number % 2 else []
        rows.append(
            {
                "split": "train" if number < 2 or rng.random() < 0.5 else "test",
                "colour": (rng.randrange(3) * 100, 7, 9),
                "question": rng.choice(" \n").join(rng.choices(WORDS, k=rng.randint(1, 6))) + "?",
                "options": options,
                "truth": (options[0] if number == 1 else rng.choice(options)) if options else rng.choice(WORDS),
            }
        )
    return rows


def saved(folder, row):
    return write(folder / f"{row['colour'][0]}.png", png(row["colour"])).name


def letter(row):
    return "ABCDE"[row["options"].index(row["truth"])] if row["options"] else row["truth"]


def position(row):
    return str(row["options"].index(row["truth"])) if row["options"] else row["truth"]


def turns(row, role="role", content="content", user="user", assistant="assistant"):
    return [{role: user, content: f"<image>{row['question']}"}, {role: assistant, content: letter(row)}]


def by_split(name, fields, nested=False):
    def layout(folder, rows):
        for split in {row["split"] for row in rows}:
            file = folder / name.format(split)
            table = [
                fields(row, saved(file.parent if nested else folder, row)) for row in rows if row["split"] == split
            ]
            write(file, delimited(table) if file.suffix == ".csv" else table)
        return folder

    return layout


def llama_factory(columns, tags, fields):
    def layout(folder, rows):
        by_split("part_{}.json", fields)(folder, rows)
        entries = {
            file.stem: {"file_name": file.name, "columns": columns, "tags": tags} for file in folder.glob("*.json")
        }
        return write(folder / "dataset_info.json", entries).parent

    return layout


def vlmevalkit(folder, rows):
    lenders = {row["colour"]: index for index, row in enumerate(rows, 10)}  # the last, so that some rows look ahead
    table = [
        {
            "index": index,
            "image": b64(png(row["colour"])) if lenders[row["colour"]] == index else lenders[row["colour"]],
            **{"question": row["question"], "answer": letter(row), "split": row["split"]},
            **dict(zip("ABCDE", row["options"], strict=False)),
        }
        for index, row in enumerate(rows, 10)
    ]
    return write(folder / "Bench.tsv", delimited(table, "\t"))


def trl(row, image):
    question = [{"type": "image", "text": None}, {"type": "text", "text": row["question"]}]
    return {
        "prompt": [{"role": "user", "content": question}],
        "completion": [{"role": "assistant", "content": [{"type": "text", "text": row["truth"]}]}],
        **{"images": [hub_image(row["colour"])], "options": row["options"]},
    }


def plain(row):
    return {"question": row["question"], "choices": row["options"]}


LAYOUTS = {
    "lists in CSV": by_split("{}.csv", lambda row, image: plain(row) | {"images": [image], "answer": [row["truth"]]}),
    "positions": by_split("my_{}.json", lambda row, image: plain(row) | {"image": image, "answer": position(row)}),
    "image folder": by_split(
        "{}/metadata.jsonl", lambda row, image: plain(row) | {"file_name": image, "label": row["truth"]}, nested=True
    ),
    "ms-swift": by_split(
        "{}.jsonl", lambda row, image: {"messages": turns(row), "images": [image], "options": row["options"]}
    ),
    "ms-swift's query": by_split(
        "{}.jsonl",
        lambda row, image: (
            {"query": row["question"], "response": letter(row), "history": [], "images": image}
            | {"options": dict(zip("ABCDE", row["options"], strict=False))}
        ),
    ),
    "ms-swift's pairs": by_split(
        "{}.json",
        lambda row, image: (
            {"choices": row["options"]}
            | {"conversation": [{"human": f"<img>{image}</img>{row['question']}", "assistant": letter(row)}]}
        ),
    ),
    "TRL": by_split("data/{}-00000-of-00001.parquet", trl),
    "EasyR1": by_split(
        "{}/part-0.parquet",
        lambda row, image: (
            {"problem": f"<image>{row['question']}", "images": [hub_image(row["colour"])]}
            | {"answer": letter(row), "choices": row["options"]}
        ),
    ),
    "alpaca": llama_factory(
        {"prompt": "Ask", "response": "Say", "images": "Look"},
        {},
        lambda row, image: (
            {"Ask": row["question"], "input": "", "Say": letter(row), "Look": [image]}
            | {"answer": "not this", "choices": row["options"]}
        ),
    ),
    "sharegpt": llama_factory(
        {"messages": "talk", "images": "shots"},
        {"role_tag": "who", "content_tag": "says", "user_tag": "me", "assistant_tag": "bot"},
        lambda row, image: {
            "talk": turns(row, "who", "says", "me", "bot"),
            "shots": [image],
            "choices": row["options"],
        },
    ),
    "VLMEvalKit": vlmevalkit,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_in_any_layout_reads_back_as_the_same_rows(prepare, source, layout):
    for seed in range(8):
        rows, expected = random_table(random.Random(seed)), {}
        for row in rows:
            lines = [row["question"], *(f"({'ABCDE'[at]}) {text}" for at, text in enumerate(row["options"]))]
            prompt = "<image>" + "\n".join(lines)
            expected.setdefault(row["split"], []).append((prompt, [row["colour"]], letter(row), row["options"]))
        splits = prepare("custom", LAYOUTS[layout](source / str(seed), rows), "--instruction", "none")
        assert expected == {
            split: [(row.prompt, row.colours, row.answer, row.details.get("choices", [])) for row in stored]
            for split, stored in splits.items()
        }


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "AVIF" or features.check("avif")])
def test_base64_in_every_format_and_spelling(prepare, source, kind):
    data = encoded(Image.new("RGB", (32, 32), "white"), kind)
    texts = [b64(data), b64(data).rstrip("="), base64.encodebytes(data).decode(), str(base64.b64encode(data))]
    texts += [base64.urlsafe_b64encode(data).decode(), f"data:image/x;base64,{b64(data)}", {"bytes": b64(data)}]
    rows = prepare("custom", write(source / "rows.jsonl", [PLAIN | {"image": text} for text in texts]))["train"]
    assert [row.colours for row in rows] == [[(255, 255, 255)]] * len(texts)


def test_damaged_base64_is_not_taken_for_a_path(prepare, source):
    assert "Base64 text is damaged" in prepare.error(
        "custom", write(source / "rows.jsonl", [PLAIN | {"image": b64(png())[:40] + "?!"}])
    )


def test_an_index_lends_all_of_a_rows_images(prepare, source):
    cells = {"a": "c", "2": str([b64(png(RED)), b64(png(BLUE))]), "c": "2.0"}
    rows = [PLAIN | {"index": index, "image": image, "hint": "Look."} for index, image in cells.items()]
    stored = prepare("custom", write(source / "rows.tsv", delimited(rows, "\t")))["train"]
    assert [(row.id, row.colours) for row in stored] == [(name, [RED, BLUE]) for name in "a2c"]
    assert stored[0].prompt == f"<image><image>Hint: Look.\nWhy?\n{GEOMETRY}"


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([(1, 7)], "no row with an image has that index"),
        ([(1, 2), (2, 1)], "does not exist"),
        ([(1, 2), (2, "red.png"), (2, "blue.png")], "two rows have the index 2"),
    ],
)
def test_an_index_that_names_no_one_image_is_refused(prepare, with_image, cells, cause):
    rows = [PLAIN | {"index": index, "image": image} for index, image in cells]
    assert cause in prepare.error("custom", write(with_image / "rows.csv", delimited(rows)))


def test_images_in_numbered_columns_follow_their_markers(prepare, with_image):
    row = {"question": "Is <image 2> red?", "options": ["<image 1>", "no"], "answer": "B"}
    row |= {"image": [], "image_1": "red.png", "image_2": "blue.png", "image_3": None}
    assert prepare("custom", write(with_image / "rows.json", [row]))["train"][0].colours == [BLUE, RED]


@pytest.mark.parametrize("form", ["parquet", "saved"])
def test_a_class_label_is_stored_by_its_name(prepare, source, form):
    label = datasets.ClassLabel(names=["737-800", "A320"])
    kinds = datasets.Features(image=datasets.Image(), label=label, kinds=datasets.Sequence(label))
    rows = [{"image": hub_image(), "label": number, "kinds": [0]} for number in (1, -1, 0)]
    table = datasets.Dataset.from_list(rows, kinds)
    table.to_parquet(source / "train.parquet") if form == "parquet" else table.save_to_disk(source)
    stored = prepare("custom", source, "--skip-bad-rows", "--question", "Which jet?")["train"]
    assert [(row.answer, row.details) for row in stored] == [
        (n, {"graded_as": "class_name"}) for n in ("A320", "737-800")
    ]
    assert stored[0].prompt == f"<image>Which jet? {GEOMETRY}" and "row 2: the answer is empty" in prepare.stderr
    assert answers(prepare("custom", source, "--column", "answer=kinds")) == {"train": ["737-800"] * 3}


def test_a_number_under_label_is_pointed_out(prepare, with_image):
    prepare("custom", write(with_image / "rows.json", [{"image": "red.png", "question": "Which?", "label": 4}]))
    assert "the truth is the number in 'label'" in prepare.stdout


def test_folders_of_classes_need_no_table(prepare, source):
    for name in ("train/cat/1.png", "train/dog/1.JPG", "valid/dog/2.png", "train/dog/notes.txt"):
        write(source / name, png())
    assert answers(prepare("custom", source)) == {"train": ["cat", "dog"], "val": ["dog"]}
    assert "--question sets one" in prepare.stdout and "not used: train/dog/notes.txt\n" in prepare.stdout


def test_one_metadata_file_above_the_folders_of_the_splits(prepare, source):
    rows = [{"file_name": f"{split}/a.png", "question": "Why?", "answer": split} for split in ("train", "test")]
    for row in rows:
        write(source / row["file_name"], png())
    write(source / "metadata.parquet", rows)
    assert answers(prepare("custom", source)) == {"train": ["train"], "test": ["test"]}


def test_a_split_column_in_any_spelling_unless_the_flag_or_the_file_name_says_otherwise(prepare, with_image):
    rows = [PLAIN | {"Split": split, "answer": split} for split in ("Training", "dev.", "testA", "train")]
    file = write(with_image / "all.json", rows)
    assert answers(prepare("custom", file)) == {"train": ["Training", "train"], "val": ["dev."], "testA": ["testA"]}
    assert list(prepare("custom", file, "--split", "hard")) == ["hard"] and "'split' is not used" in prepare.stdout
    assert list(prepare("custom", write(with_image / "test.json", rows[2:3]))) == ["test"]
    assert "entry 5: the split is empty" in prepare.error("custom", write(file, [*rows, PLAIN | {"split": "../x"}]))


def test_a_column_of_another_name_divides_a_table_only_if_it_holds_splits(prepare, with_image):
    for names, splits in ((["test", "train"], ["test", "train"]), (["maths", "art"], ["train"])):
        rows = [PLAIN | {"subset": name} for name in names]
        assert sorted(prepare("custom", write(with_image / "all.json", rows))) == splits


@pytest.mark.parametrize("nothing", [" ", "nan", "[]", [None], {"bytes": None, "path": None}])
def test_an_empty_image_does_not_hide_the_next_column(prepare, with_image, nothing):
    file = write(with_image / "rows.json", [PLAIN | {"image": nothing, "file_name": "blue.png"}])
    assert prepare("custom", file)["train"][0].colours == [BLUE]


def test_every_file_that_is_not_used_is_named(prepare, with_image):
    for name in ("train.json", "training.json", "eval.csv", "old/train.jsonl"):
        write(with_image / name, [PLAIN])
    prepare("custom", with_image, out=with_image / "out")
    assert "Tables that were not used: eval.csv, training.json, old/train.jsonl." in prepare.stdout
    assert prepare.stdout.endswith("Other files that were not used: blue.png\n")


def test_tables_are_joined_only_if_they_are_shards_or_listed(prepare, with_image):
    for name in ("a", "b"):
        write(with_image / f"{name}.json", [PLAIN | {"answer": name}])
    assert "none is named for a split: a.json, b.json" in prepare.error("custom", with_image)
    for number in (1, 2):
        write(with_image / f"test-{number}.json", [PLAIN])
    assert [row.id for row in prepare("custom", with_image)["test"]] == ["0", "1"]
    write(with_image / "dataset_info.json", {name: {"file_name": f"{name}.json"} for name in "abc"})
    assert answers(prepare("custom", with_image)) == {"train": ["a", "b"]} and "are not here: c." in prepare.stdout


def test_one_file_of_a_llama_factory_folder_keeps_its_description(prepare, with_image):
    write(
        with_image / "dataset_info.json", {"a": {"file_name": "a.json", "columns": {"query": "more", "response": "r"}}}
    )
    file = write(with_image / "a.json", [{"instruction": "Add.", "more": "1 and 2", "r": "3", "images": ["red.png"]}])
    assert prepare("custom", file)["train"][0].prompt == f"<image>Add.\n1 and 2\n{GEOMETRY}"
    assert "Correct dataset_info.json" in prepare.error("custom", write(file, [PLAIN]))


def test_the_first_row_is_shown(prepare, with_image):
    row = PLAIN | {"system": "Be brief.", "choices": ["2", "3"]}
    prepare("custom", write(with_image / "rows.json", [row, PLAIN | {"question": "Other?"}]), "--instruction", "none")
    shown = "system Be brief. user <image>Why? (A) 2 (B) 3 images 40x30 truth B "
    assert shown in " ".join(prepare.stdout.split()) and "Other?" not in prepare.stdout


def test_flags_name_the_columns(prepare, with_image):
    file = write(with_image / "rows.csv", "Links;Rechts;Frage;Lösung;answer;Teil\nred.png;blue.png;Wie?;so;no;dev\n")
    assert "--column question=NAME" in prepare.error("custom", file)
    flags = ["image=Rechts", "image=Links", "question=Frage", "answer=Lösung", "split=teil"]
    (row,) = prepare("custom", file, *(f"--column={flag}" for flag in flags))["val"]
    assert (row.colours, row.answer) == ([BLUE, RED], "so") and "'answer' is not used" in prepare.stdout
    assert "has no column 'nope'" in prepare.error("custom", file, "--column", "answer=nope")
    assert "is not PURPOSE=NAME" in prepare.error("custom", file, "--column", "truth=answer")


@pytest.mark.parametrize(
    "flag", ["--question=Why?", "--first-option=0", "--answer-list=any", "--box-units=pixels", "--backslashes=keep"]
)
def test_a_flag_that_no_row_needs_is_refused(prepare, with_image, flag):
    assert f"{flag.partition('=')[0]} has no effect" in prepare.error(
        "custom", write(with_image / "a.json", [PLAIN]), flag
    )

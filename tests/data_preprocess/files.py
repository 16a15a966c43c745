"""Writes source files, and reads what `prepare` made of them."""

import json
import zipfile
from dataclasses import dataclass
from io import BytesIO

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

RED, BLUE = (255, 0, 0), (0, 0, 255)

# The appendix of the paper, typed out apart from the source so that a change to either shows.
GEOMETRY = (
    "First output the thinking process in <think> ... </think> tags and then output the final answer in "
    "<answer> ... </answer> tags."
)
GROUNDING = GEOMETRY + " Output the final answer in JSON format."
PUZZLE = GEOMETRY + " Answer with the option letter directly."
BOXED = (
    "First think through the reasoning process as an internal monologue, enclosed within <think> ... </think> tags. "
    "Then provide the final answer enclosed within \\boxed{}."
)
AIRCRAFT = (
    "This is an image containing an aircraft. Please identify the model of the aircraft based on the image. Output "
    "the thinking process in <think> ... </think> and the final answer in <answer> ... </answer> tags. The output "
    "format should be: <think> ... </think> <answer>species name</answer>. Please strictly follow the format."
)
PLANT = AIRCRAFT.replace("an aircraft", "a plant").replace("aircraft", "plant")


@dataclass(frozen=True)
class Stored:
    data_source: str
    id: str
    system: str
    prompt: str
    images: list
    answer: str
    details: dict
    videos: list

    @property
    def colours(self):
        return [Image.open(BytesIO(data)).getpixel((0, 0)) for data in self.images]


def read_stored(path):
    rows = []
    for row in pq.ParquetFile(path).read().to_pylist():
        turns = {turn["role"]: turn["content"] for turn in row["prompt"]}
        rows.append(
            Stored(
                row["data_source"],
                row["extra_info"]["id"],
                turns.get("system", ""),
                turns["user"],
                [image["bytes"] for image in row["images"]],
                row["reward_model"]["ground_truth"],
                json.loads(row["extra_info"]["details"]),
                row.get("videos", []),
            )
        )
    return rows


def as_version_1(prepared, path):
    """Writes the rows of a prepared file as the releases before the column of videos did."""
    table = pq.read_table(prepared).drop_columns("videos")
    pq.write_table(table.replace_schema_metadata({"verl_pepo_format_version": "1"}), path)


def encoded(image, kind="PNG", **options):
    buffer = BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def png(colour=RED, size=(40, 30)):
    return encoded(Image.new("RGB", size, colour))


def hub_image(colour=RED, size=(40, 30)):
    return {"bytes": png(colour, size), "path": None}


def write(path, content):
    """Bytes and text as they are, and other values in the format that the suffix names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes | str):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(content), path)
    elif path.suffix == ".jsonl":
        path.write_text(json_lines(content))
    elif path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in content.items():
                archive.writestr(name, data)
    else:
        path.write_text(json.dumps(content))
    return path


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)

"""LISA-Grounding, one row per expression, from VLM-R1's or Visual-RFT's lisa_test.json or from LISA's own polygons."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from verl_pepo.data_preprocess.conversion import Dropped, Splits, convert
from verl_pepo.data_preprocess.converters._grounding import Box, file_name, grounding_rows, read_boxes, request
from verl_pepo.data_preprocess.images import embed
from verl_pepo.data_preprocess.readers import read_records
from verl_pepo.data_preprocess.readers.json_text import read_json
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError

HUB_ID = "omlab/VLM-R1"
SPLITS = ("test",)


def read(source: Source) -> Splits:
    source.download("rec_jsons_processed.zip", "lisa-test.zip")
    if source.names("lisa_test.json"):
        return {"test": convert(read_records(source.folder.file("lisa_test.json")), partial(_listed_rows, source))}
    if names := source.names("test/*.json"):
        return {"test": convert(_annotations(source, names), partial(_polygon_rows, source))}
    raise UserError(f"{source} has neither lisa_test.json nor test/<name>.json. Point --source at the download.")


def _listed_rows(source: Source, record: Record) -> list[Row]:
    requests = [record.text("problem")] if "problem" in record else map(request, record.texts("instruction", "problem"))
    image = embed(source.picture(file_name(record.get("image", "image_path"))))
    return grounding_rows(str(record.position), list(requests), image, read_boxes(record.get("solution", "boxes")))


def _annotations(source: Source, names: list[str]) -> Iterator[Record]:
    for name in names:
        file = source.folder.file(name)
        try:
            record = read_json(file)
        except UserError:
            record = read_json(file, "cp1252")  # as some of LISA's files are
        yield replace(record, fields={**record.fields, "stem": file.stem})


def _polygon_rows(source: Source, record: Record) -> list[Row] | Dropped:
    if not (boxes := _target_boxes(record)):
        return Dropped("no target polygon")
    stem = record.text("stem")
    image = embed(source.picture(f"test/{stem}.jpg"))
    return grounding_rows(stem, [request(phrase) for phrase in record.texts("text")], image, boxes)


def _target_boxes(record: Record) -> list[Box]:
    shapes, boxes = record.items("shapes"), []
    try:
        for shape in shapes:
            if not any(word in shape["label"].lower() for word in ("ignore", "flag")):
                xs, ys = zip(*((float(x), float(y)) for x, y in shape["points"]), strict=True)
                boxes.append([min(xs), min(ys), max(xs), max(ys)])
    except (LookupError, TypeError, ValueError, AttributeError):
        raise UserError("a shape lacks its label or its [x, y] points. Unpack the download again.") from None
    return [box for box in boxes if box[0] < box[2] and box[1] < box[3]]  # a stray click encloses nothing

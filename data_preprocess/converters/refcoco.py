"""RefCOCO, one row per expression, from VLM-R1's or InternVL's annotation files or from lmms-lab's tables."""

import heapq
from collections.abc import Iterable, Iterator
from functools import partial

from verl_pepo.data_preprocess.chat import read_chat
from verl_pepo.data_preprocess.conversion import Dropped, Outcome, Splits, convert, draw
from verl_pepo.data_preprocess.converters._grounding import file_name, grounding_rows, read_boxes, request
from verl_pepo.data_preprocess.images import embed
from verl_pepo.data_preprocess.readers import read_records
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError

HUB_ID = "omlab/VLM-R1"
SPLITS = ("train", "val", "testA", "testB")
DRAWS_TRAIN = True
TRAIN_ROWS = 2000


def read(source: Source, *, seed: int | None = None) -> Splits:
    if source.location == HUB_ID:
        source.download("rec_jsons_processed.zip", "train2014.zip")
    names = {split: source.names(f"refcoco_{split}.json", f"refcoco_{split}.jsonl") for split in SPLITS}
    records = {split: read_records(source.folder.file(found[0])) for split, found in names.items() if found}
    if not records:
        tables = source.tables(instead="refcoco_<split>.json(l)")
        if not (records := {split: tables[split]() for split in SPLITS if split in tables}):
            raise UserError(f"{source} has none of the splits {', '.join(SPLITS)}. Check --source.")
    splits = {split: convert(rows, partial(_rows, source, split)) for split, rows in records.items()}
    if "train" in records:
        splits["train"] = _train(source, records["train"], seed or 0)
    elif seed is not None:
        raise UserError(f"--seed has no effect, as {source} has no train split to draw from. Leave it out.")
    return splits


def _train(source: Source, records: Iterable[Record], seed: int) -> Iterator[Outcome]:
    total = 0

    def rank(record: Record) -> bytes:
        nonlocal total
        total += 1
        return b"" if record.fault else draw(seed, record.position)  # an unreadable line is always reported

    drawn = sorted(heapq.nsmallest(TRAIN_ROWS, records, key=rank), key=lambda record: record.position)
    yield from source.held_out.kept_out_of(convert(drawn, lambda record: _rows(source, "train", record)[0]))
    yield from (Dropped(f"not among the {TRAIN_ROWS} drawn") for _ in range(total - len(drawn)))


def _rows(source: Source, split: str, record: Record) -> list[Row]:
    if "conversations" in record:
        chat = read_chat(record.items("conversations"))
        requests, boxes = [chat.question], read_boxes(chat.response)
    elif "solution" in record:
        requests, boxes = [record.text("problem")], read_boxes(record.get("solution"))
    elif "sent" in record:
        requests, boxes = [request(record.text("sent"))], read_boxes(record.get("bbox"))
    else:
        requests = [request(phrase) for phrase in record.texts("answer", "sent", "solution", "conversations")]
        boxes = [[x, y, x + width, y + height] for x, y, width, height in read_boxes(record.get("bbox"))]
    # COCO's boxes refer to the pixels as they lie in the file, whatever its orientation tag says.
    image = embed(source.picture(file_name(record.get("image"))), turn_upright=False)
    if "width" in record and "height" in record:
        annotated = "x".join(record.text(side).removesuffix(".0") for side in ("width", "height"))
        if annotated != f"{image.width}x{image.height}":
            raise UserError(
                f"the box is for an image of {annotated} pixels, but this one has {image.width}x{image.height}. "
                "Use COCO's original images."
            )
    return grounding_rows(f"{split}-{record.position}", requests, image, boxes)

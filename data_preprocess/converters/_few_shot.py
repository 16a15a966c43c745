"""What the classification datasets share: a test list, and a few seeded images of each class for training."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from verl_pepo.data_preprocess.conversion import Dropped, Outcome, Splits, convert, draw, image_id, question_row
from verl_pepo.data_preprocess.hub import Table
from verl_pepo.data_preprocess.readers import read_records
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError
from verl_pepo.rewards.responses import closed_answer

DEFAULT_SHOTS = 4
Lists = dict[str, list[Record]]  # by split; a record has an image and a name


def few_shot_splits(
    source: Source,
    lists: Lists,
    list_names: str,
    instruction: str,
    shots: int | None,
    seed: int | None,
    spellings: Mapping[str, str] | None = None,
) -> Splits:
    """Reads the splits from the raw download's `lists`, which a <name>_<split>.csv replaces, or else from the hub's
    tables.
    """
    for split in ("train", "test"):
        if names := source.names(f"*_{split}.csv"):
            if len(names) > 1:
                raise UserError(f"{source} has two {split} lists, {names[0]} and {names[1]}. Keep one.")
            lists[split] = list(read_records(source.folder.file(names[0]), ("image", "name")))
    tables: dict[str, Table] = {split: partial(iter, records) for split, records in lists.items()}
    if not tables:
        found = source.tables(instead=list_names)
        tables = {split: found[split] for split in ("train", "test") if split in found}
    if "train" not in tables and (not tables or (shots, seed) != (None, None)):
        raise UserError(f"{source} has no training list to draw shots from. Add {list_names}.")

    def label(record: Record) -> str:
        text = record.text("name", "solution")
        name = closed_answer(text) or text
        return (spellings or {}).get(name, name)

    def row(record: Record) -> Row:
        return question_row(image_id(record), "", [source.picture(record.get("image"))], label(record), instruction)

    def is_held_out(record: Record) -> bool:
        with suppress(UserError):  # converting the row names its fault
            return bool(source.held_out.splits_of(row(record)))
        return False

    def train() -> Iterator[Outcome]:
        tested = {image_id(record) for record in lists.get("test", []) if "image" in record}
        classes: dict[str, dict[str, int]] = defaultdict(dict)
        for record in filter(_is_labelled, tables["train"]()):
            classes[label(record)].setdefault(image_id(record), record.position)
        count = shots or DEFAULT_SHOTS
        candidates = _candidates(classes, tested, count, seed or 0)
        drawn, copies = _draw_shots(candidates, count, tables["train"], is_held_out)
        short = {name for name, positions in candidates.items() if len(drawn.intersection(positions)) < count}

        def shot(record: Record) -> Row | Dropped:
            if not _is_labelled(record):
                return row(record)
            if record.position in drawn:
                note = f"the class '{label(record)}' has fewer than {count} images that are not in the test split"
                return replace(row(record), notes=[note] if label(record) in short else [])
            if record.position in copies:
                return Dropped("also in the test split, by content")
            return Dropped("also in the test list" if image_id(record) in tested else "not among the shots drawn")

        yield from convert(tables["train"](), shot)

    return {
        split: train() if split == "train" else convert(tables[split](), row)
        for split in ("train", "test")
        if split in tables
    }


def _is_labelled(record: Record) -> bool:
    return "image" in record and any(isinstance(record.fields.get(name), str) for name in ("name", "solution"))


def _candidates(
    classes: Mapping[str, Mapping[str, int]], tested: Iterable[str], shots: int, seed: int
) -> dict[str, list[int]]:
    """The positions of each class's images, in the order of the draw. Fewer shots are thus a subset of more."""
    candidates = {}
    for name, positions in classes.items():
        free = sorted(positions.keys() - tested, key=partial(draw, seed))
        if name and len(free) < shots:
            raise UserError(f"The class '{name}' has {len(free)} training image(s) for {shots} shots. Lower --shots.")
        candidates[name] = [positions[image] for image in free]
    return candidates


def _draw_shots(
    candidates: Mapping[str, list[int]], shots: int, table: Table, is_held_out: Callable[[Record], bool]
) -> tuple[set[int], set[int]]:
    """The positions of the shots, and of the held-out images that gave their place to the next of their class."""
    drawn: set[int] = set()
    copies: set[int] = set()
    while True:
        wanted = set()
        for name, positions in candidates.items():
            free = [position for position in positions if position not in copies]
            wanted.update(free[:shots] if name else free)
        if not (unchecked := wanted - drawn):
            return drawn, copies
        copies |= {record.position for record in table() if record.position in unchecked and is_held_out(record)}
        drawn = wanted - copies

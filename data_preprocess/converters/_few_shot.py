"""What the classification datasets share: a test list, and a few seeded pictures of each class for training."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial

from verl_pepo.data_preprocess.conversion import Dropped, Outcome, Splits, convert, draw, picture_id, question_row
from verl_pepo.data_preprocess.hub import Table
from verl_pepo.data_preprocess.readers import read_records
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError
from verl_pepo.rewards.replies import closed_answer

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
    """From the raw download's `lists`, which a <name>_<split>.csv replaces, or else from the hub's training table."""
    for split in ("train", "test"):
        if names := source.names(f"*_{split}.csv"):
            if len(names) > 1:
                raise UserError(f"{source} has two {split} lists, {names[0]} and {names[1]}. Keep one.")
            lists[split] = list(read_records(source.folder.file(names[0]), ("image", "name")))
    tables: dict[str, Table] = {split: partial(iter, records) for split, records in lists.items()}
    if not tables:
        tables = {split: table for split, table in source.tables(instead=list_names).items() if split == "train"}
    if "train" not in tables and (not tables or (shots, seed) != (None, None)):
        raise UserError(f"{source} has no training list to draw shots from. Add {list_names}.")

    def label(record: Record) -> str:
        text = record.text("name", "solution")
        name = closed_answer(text) or text
        return (spellings or {}).get(name, name)

    def row(record: Record) -> Row:
        return question_row(picture_id(record), "", [source.picture(record.get("image"))], label(record), instruction)

    def train() -> Iterator[Outcome]:
        tested = {picture_id(record) for record in lists.get("test", []) if "image" in record}
        classes: dict[str, dict[str, int]] = defaultdict(dict)
        for record in filter(_is_labelled, tables["train"]()):
            classes[label(record)].setdefault(picture_id(record), record.position)
        drawn = _draw_shots(classes, tested, shots or DEFAULT_SHOTS, seed or 0)

        def shot(record: Record) -> Row | Dropped:
            if record.position in drawn or not _is_labelled(record):
                return row(record)
            return Dropped("also in the test list" if picture_id(record) in tested else "not among the shots drawn")

        yield from convert(tables["train"](), shot)

    return {
        split: train() if split == "train" else convert(tables[split](), row)
        for split in ("train", "test")
        if split in tables
    }


def _is_labelled(record: Record) -> bool:
    return "image" in record and any(isinstance(record.fields.get(name), str) for name in ("name", "solution"))


def _draw_shots(classes: Mapping[str, Mapping[str, int]], tested: Iterable[str], shots: int, seed: int) -> set[int]:
    """The positions of the shots. With one seed, fewer shots are a subset of more."""
    drawn = set()
    for name, positions in classes.items():
        free = sorted(positions.keys() - tested, key=partial(draw, seed))
        if name and len(free) < shots:
            raise UserError(f"The class '{name}' has {len(free)} training image(s) for {shots} shots. Lower --shots.")
        drawn |= {positions[picture] for picture in (free[:shots] if name else free)}
    return drawn

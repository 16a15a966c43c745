"""Oxford's 102 flowers, few-shot, in CoOp's split. The paper tests on that, and Oxford's own split cuts across it."""

from verl_pepo.data_preprocess.conversion import Splits
from verl_pepo.data_preprocess.converters._few_shot import Lists, few_shot_splits
from verl_pepo.data_preprocess.prompts import CLASSIFY
from verl_pepo.data_preprocess.readers.json_text import read_json
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.source import Source

HUB_ID = "laolao77/ViRFT_CLS_flower_4_shot"
SPLITS = ("train", "test")
DRAWS_TRAIN = True
_SPLIT_FILE = "split_zhou_OxfordFlowers.json"
_SPELLINGS = {"colt's foot": "colts foot", "lotus lotus": "lotus"}  # Visual-RFT's, so that all sources agree


def read(source: Source, *, shots: int | None = None, seed: int | None = None) -> Splits:
    lists = _lists(read_json(source.folder.file(_SPLIT_FILE))) if source.names(_SPLIT_FILE) else {}
    instruction = CLASSIFY.format(article="a", subject="plant")
    return few_shot_splits(source, lists, f"CoOp's {_SPLIT_FILE}", instruction, shots, seed, _SPELLINGS)


def _lists(file: Record) -> Lists:
    if file.fault:
        return {"train": [file]}
    return {
        split: [_record(f"{file.where}, {split} entry {n + 1}", n, entry) for n, entry in enumerate(file.items(split))]
        for split in SPLITS
    }


def _record(where: str, position: int, entry: object) -> Record:
    if not isinstance(entry, list) or len(entry) != 3:
        return Record(where, position, {}, "this is not [file, label, name]. Download the file again.")
    return Record(where, position, {"image": entry[0], "name": entry[2]})

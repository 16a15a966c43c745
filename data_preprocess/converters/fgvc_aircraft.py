"""FGVC Aircraft's 100 variants, few-shot."""

from verl_pepo.data_preprocess.conversion import Splits
from verl_pepo.data_preprocess.converters._few_shot import few_shot_splits
from verl_pepo.data_preprocess.prompts import CLASSIFY
from verl_pepo.data_preprocess.readers.record import File, Record
from verl_pepo.data_preprocess.readers.text import read_lines
from verl_pepo.data_preprocess.source import Source

HUB_ID = "laolao77/ViRFT_CLS_fgvc_aircraft_4_shot"
SPLITS = ("train", "test")
DRAWS_TRAIN = True


def read(source: Source, *, shots: int | None = None, seed: int | None = None) -> Splits:
    names = {split: f"images_variant_{split}.txt" for split in SPLITS}
    lists = {split: _list(source.folder.file(name)) for split, name in names.items() if source.names(name)}
    instruction = CLASSIFY.format(article="an", subject="aircraft")
    return few_shot_splits(source, lists, "images_variant_{train,test}.txt", instruction, shots, seed)


def _list(file: File) -> list[Record]:
    records = []
    for number, line in enumerate(read_lines(file), 1):
        image, _, name = line.strip().partition(" ")
        if image:
            records.append(Record(f"{file}, line {number}", number, {"image": f"images/{image}.jpg", "name": name}))
    return records

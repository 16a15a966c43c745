"""How each dataset is graded, by its name, which is also its rows' `data_source`."""

from typing import NamedTuple

from verl_pepo.rewards import graders, mathvista, published
from verl_pepo.rewards.reading import Grader


class Rule(NamedTuple):
    grader: Grader  # takes the answer part of a response
    published: Grader | None  # takes the whole response


_BOXES = Rule(graders.box, published.vlm_r1)
_CLASSES = Rule(graders.class_name, published.exact_name)
_PUZZLES = Rule(graders.option_or_open, published.exact_letter)
_PAPO = Rule(graders.option_or_open, published.papo)
PAPO_SUITE = ("geometry3k", "mathvista", "wemath", "mathverse", "logicvista", "counting", "mmmu_pro")

RULES: dict[str, Rule] = {
    "geometry3k": Rule(graders.open_ended, published.pepo_maths),
    "mathvista": Rule(mathvista.grade, published.pepo_mathvista),
    "mathverse": Rule(graders.option_or_open, published.pepo_maths),
    "logicvista": Rule(graders.option_or_open, published.pepo_logicvista),
    "refcoco": _BOXES,
    "lisa": _BOXES,
    "fgvc_aircraft": _CLASSES,
    "flower102": _CLASSES,
    "puzzlevqa": _PUZZLES,
    "algopuzzlevqa": _PUZZLES,
    "virl39k": _PAPO,
    "wemath": _PAPO,
    "superclevr": _PAPO,
    "mmmu_pro": _PAPO,
    **{f"papo_{name}": _PAPO for name in PAPO_SUITE},
}

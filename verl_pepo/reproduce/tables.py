"""The paper's tables as data: the datasets, the recipe of each row, and the published figures."""

from collections.abc import Mapping
from typing import NamedTuple

from verl_pepo.evaluation.benchmarks import SUITES

QWEN, INTERNVL = "qwen2_5_vl_3b", "internvl3_2b"
BACKBONES = {QWEN: "Qwen2.5-VL-3B-Instruct", INTERNVL: "InternVL3-2B-Instruct"}


class Data(NamedTuple):
    """What one `prepare` writes."""

    dataset: str
    rows: Mapping[str, int]  # by split, as in the paper; inferred from its percentages where it gives no size
    shots: int | None = None
    download: str = ""  # what the user must fetch, since the hub lacks it
    is_drawn: bool = False  # at random, and the paper does not publish its draw


_AIRCRAFT = "Oxford VGG's fgvc-aircraft-2013b, unpacked, with images/ and images_variant_{train,test}.txt"
_FLOWERS = "Oxford VGG's 102 flowers, unpacked, with CoOp's split_zhou_OxfordFlowers.json beside jpg/"
_SHOTS = (1, 2, 4)
_PAPO = {"geometry3k": 601, "mathvista": 1000, "wemath": 1740, "mathverse": 2180, "logicvista": 447}
DATA = {  # by folder
    "geometry3k": Data("geometry3k", {"train": 2101, "val": 300, "test": 601}),
    "mathvista": Data("mathvista", {"test": 1000}),
    "mathverse": Data("mathverse", {"test": 2180}),
    "logicvista": Data("logicvista", {"test": 443}),
    "refcoco": Data("refcoco", {"train": 2000, "val": 10834, "testA": 5657, "testB": 5095}, is_drawn=True),
    "lisa": Data("lisa", {"test": 1658}),
    **{
        f"{name}_{shots}": Data(name, {"train": classes * shots, "test": test}, shots, download, is_drawn=True)
        for name, classes, test, download in (
            ("fgvc_aircraft", 100, 3333, _AIRCRAFT),
            ("flower102", 102, 2463, _FLOWERS),
        )
        for shots in _SHOTS
    },
    "puzzlevqa": Data("puzzlevqa", {"train": 1500, "test": 500}, is_drawn=True),
    "algopuzzlevqa": Data("algopuzzlevqa", {"test": 1800}),
    "virl39k": Data("virl39k", {"train": 38870}),
    "papo": Data("papo", _PAPO | {"counting": 200, "mmmu_pro": 1730}),
}


class Split(NamedTuple):
    folder: str  # in DATA
    name: str


class Training(NamedTuple):
    task: str
    data: str  # in DATA
    validation: Split
    alpha: float  # the task's own, by which a row of an ablation is known to be a row of the main table


class Column(NamedTuple):
    """The mean of some accuracies, each on one benchmark after one training."""

    title: str
    parts: tuple[tuple[Training, str], ...]


class Recipe(NamedTuple):
    algorithm: str | None  # None for the untrained model
    pepo: Mapping[str, object] = {}  # under algorithm.pepo


class PaperTable(NamedTuple):
    title: str
    columns: tuple[Column, ...]
    figures: Mapping[str, Mapping[str, tuple[float, ...]]]  # by backbone and row; none where the model collapsed
    geometry_alpha: float | None = None  # for the gated rows, where the table's figures are not those of the task's
    remarks: tuple[str, ...] = ()

    @property
    def rows(self) -> list[str]:
        return list(self.figures[QWEN])

    def recipe(self, row: str, training: Training) -> Recipe:
        algorithm, pepo = RECIPES[row]
        if self.geometry_alpha and (training, algorithm) == (_GEOMETRY, "pepo_grpo") and "fusion" not in pepo:
            pepo = {"alpha": self.geometry_alpha, **pepo}
        return Recipe(algorithm, pepo)


def _variant(**pepo: object) -> Recipe:
    return Recipe("pepo_grpo", pepo)


RECIPES = {
    "base": Recipe(None),
    **{name: Recipe(name) for name in ("sft", "high_entropy", "grpo", "dapo", "papo_grpo", "pepo_grpo", "pepo_dapo")},
    **{name: _variant(fusion=name) for name in ("exploration_only", "perception_only", "additive")},
    **{f"alpha_{alpha}": _variant(alpha=alpha) for alpha in (0.02, 0.05, 0.1, 0.15)},
    **{f"layers_{a}_{b}": _variant(first_layer=a, last_layer=b) for a, b in ((1, 10), (11, 20), (21, 32))},
    **{name: _variant(measure=name) for name in ("l1", "l2")},
    "no_schedule": _variant(schedule="constant"),
    "no_minmax": _variant(minmax="false"),
}

_GEOMETRY = Training("geometry", "geometry3k", Split("geometry3k", "val"), 0.05)
_GROUNDING = Training("grounding", "refcoco", Split("refcoco", "val"), 0.05)
_PUZZLE = Training("puzzle", "puzzlevqa", Split("puzzlevqa", "test"), 0.1)
_VIRL39K = Training("virl39k", "virl39k", Split("papo", "geometry3k"), 0.1)


def _with_average(*columns: Column) -> tuple[Column, ...]:
    return *columns, Column("average", tuple(part for column in columns for part in column.parts))


def _suite(training: Training) -> tuple[Column, ...]:
    return _with_average(*(Column(name.removeprefix("papo_"), ((training, name),)) for name in SUITES[training.task]))


def _few_shot(dataset: str) -> tuple[Column, ...]:
    folders = {f"{shots}-shot": f"{dataset}_{shots}" for shots in _SHOTS}
    trainings = {title: Training("classification", data, Split(data, "test"), 0.02) for title, data in folders.items()}
    return _with_average(*(Column(title, ((training, dataset),)) for title, training in trainings.items()))


_VAL, _TEST, *_, _GEOMETRY_AVERAGE = _suite(_GEOMETRY)
_AIRCRAFT_4 = _few_shot("fgvc_aircraft")[2]._replace(title="aircraft, 4-shot")
_FEW_SHOT_REMARKS = (
    "The paper gives no recipe for sft, so that one is ours.",
    "The shots are training rows here. The paper's appendix speaks of support images in the prompt.",
)
_ALPHA_REMARK = "The paper's geometry figures for the full method are those of alpha 0.1, so the gated rows use it."

TABLES = {
    "geometry": PaperTable(
        "Geometry and logic reasoning",
        _suite(_GEOMETRY),
        {
            QWEN: {
                "base": (11.58, 14.25, 50.19, 37.66, 32.22, 29.18),
                "high_entropy": (15.58, 18.26, 50.69, 39.84, 32.59, 31.39),
                "grpo": (19.00, 23.79, 51.56, 40.54, 28.30, 32.64),
                "pepo_grpo": (21.91, 27.27, 54.45, 45.42, 34.45, 36.70),
                "dapo": (22.63, 27.00, 53.68, 44.44, 33.13, 36.18),
                "pepo_dapo": (22.38, 27.89, 54.75, 44.23, 33.89, 36.63),
            },
            INTERNVL: {
                "base": (7.88, 9.03, 23.00, 23.36, 28.36, 18.33),
                "high_entropy": (10.89, 8.30, 35.24, 20.70, 17.18, 18.46),
                "grpo": (22.08, 26.33, 49.36, 42.09, 28.84, 33.74),
                "pepo_grpo": (25.84, 31.28, 52.36, 44.89, 31.88, 37.25),
                "dapo": (20.94, 21.57, 50.40, 41.11, 28.52, 32.51),
                "pepo_dapo": (28.12, 31.18, 51.49, 45.24, 32.25, 37.66),
            },
        },
    ),
    "grounding": PaperTable(
        "Visual grounding",
        _suite(_GROUNDING),
        {
            QWEN: {
                "base": (89.10, 91.70, 84.00, 56.51, 80.33),
                "high_entropy": (),
                "grpo": (90.12, 92.29, 85.55, 62.42, 82.60),
                "pepo_grpo": (90.44, 92.40, 85.75, 65.26, 83.46),
                "dapo": (90.10, 92.40, 85.08, 62.48, 82.52),
                "pepo_dapo": (90.03, 92.72, 85.42, 64.23, 83.10),
            }
        },
    ),
    "aircraft": PaperTable(
        "Few-shot classification of FGVC Aircraft",
        _few_shot("fgvc_aircraft"),
        {
            QWEN: {
                "sft": (36.24, 40.86, 55.48, 44.19),
                "grpo": (48.72, 55.60, 63.94, 56.09),
                "pepo_grpo": (51.13, 57.31, 75.79, 61.41),
            }
        },
        remarks=_FEW_SHOT_REMARKS,
    ),
    "flowers": PaperTable(
        "Few-shot classification of Flower102",
        _few_shot("flower102"),
        {
            QWEN: {
                "sft": (33.98, 44.50, 52.33, 43.60),
                "grpo": (53.23, 57.94, 66.22, 59.13),
                "pepo_grpo": (54.81, 59.44, 67.52, 60.59),
            }
        },
        remarks=_FEW_SHOT_REMARKS,
    ),
    "puzzle": PaperTable(
        "Visual puzzles",
        _suite(_PUZZLE),
        {
            QWEN: {
                "base": (31.80, 21.72, 26.76),
                "high_entropy": (35.00, 24.61, 29.81),
                "grpo": (43.20, 25.44, 34.32),
                "pepo_grpo": (45.00, 26.94, 35.97),
                "dapo": (44.60, 25.33, 34.97),
                "pepo_dapo": (46.80, 26.56, 36.68),
            },
            INTERNVL: {
                "base": (31.80, 23.00, 27.40),
                "high_entropy": (32.60, 25.22, 28.91),
                "grpo": (43.20, 26.17, 34.69),
                "pepo_grpo": (45.20, 27.22, 36.21),
                "dapo": (44.80, 27.72, 36.26),
                "pepo_dapo": (45.20, 28.61, 36.91),
            },
        },
    ),
    "virl39k": PaperTable(
        "Scaling to ViRL39K",
        _suite(_VIRL39K),
        {
            QWEN: {
                "grpo": (28.72, 59.34, 58.90, 55.25, 38.14, 55.81, 25.66, 45.97),
                "papo_grpo": (30.95, 61.38, 60.09, 57.14, 38.67, 62.56, 27.11, 48.27),
                "pepo_grpo": (29.85, 63.48, 60.98, 56.49, 39.85, 70.75, 27.47, 49.84),
            }
        },
        remarks=(
            "The paper quotes grpo and papo_grpo from PAPO's paper, whose settings may differ from ours.",
            "Training leaves out prompts that are longer than data.max_prompt_length.",
        ),
    ),
    "components": PaperTable(
        "Ablation of PEPO's components",
        (_VAL, _suite(_PUZZLE)[0]),
        {
            QWEN: {
                "grpo": (19.00, 43.20),
                "exploration_only": (20.18, 41.60),
                "perception_only": (21.07, 43.20),
                "pepo_grpo": (22.80, 45.00),
            }
        },
        0.1,
        (_ALPHA_REMARK,),
    ),
    "alpha": PaperTable(
        "Sensitivity to alpha",
        (_GEOMETRY_AVERAGE._replace(title="geometry, average"), _AIRCRAFT_4),
        {
            QWEN: {
                "grpo": (32.64, 63.94),
                "perception_only": (36.17, 75.48),
                "alpha_0.02": (36.01, 75.79),
                "alpha_0.05": (36.70, 72.97),
                "alpha_0.1": (36.31, 68.17),
                "alpha_0.15": (36.02, 70.39),
            }
        },
        remarks=_FEW_SHOT_REMARKS[1:],
    ),
    "alpha_geometry": PaperTable(
        "Sensitivity to alpha on each geometry benchmark",
        _suite(_GEOMETRY),
        {
            QWEN: {
                "perception_only": (21.07, 26.73, 52.81, 45.31, 34.93, 36.17),
                "alpha_0.02": (20.60, 25.87, 53.88, 44.99, 34.73, 36.01),
                "alpha_0.05": (21.91, 27.27, 54.45, 45.42, 34.45, 36.70),
                "alpha_0.1": (22.80, 26.81, 53.58, 44.12, 34.26, 36.31),
                "alpha_0.15": (21.45, 26.52, 53.54, 43.99, 34.62, 36.02),
            }
        },
    ),
    "weighting": PaperTable(
        "Ablation of the weighting",
        (_VAL, _TEST),
        {
            QWEN: {
                "pepo_grpo": (22.80, 26.81),
                "no_schedule": (19.80, 24.54),
                "no_minmax": (21.91, 26.93),
                "additive": (20.99, 22.94),
            }
        },
        0.1,
        (_ALPHA_REMARK,),
    ),
    "layers": PaperTable(
        "Ablation of the layers",
        (_VAL, _TEST),
        {QWEN: {"layers_1_10": (18.92, 23.71), "layers_11_20": (22.04, 25.75), "layers_21_32": (19.89, 24.94)}},
        0.1,
        ("The paper does not say which alpha this table has. We use 0.1, as in its other ablations.",),
    ),
    "measures": PaperTable(
        "Ablation of the similarity measure",
        (_VAL, _TEST, _AIRCRAFT_4),
        {QWEN: {"l1": (19.00, 24.50, 60.85), "l2": (20.90, 26.08, 67.33), "pepo_grpo": (22.80, 26.81, 75.79)}},
        0.1,
        (_ALPHA_REMARK, *_FEW_SHOT_REMARKS[1:]),
    ),
}

"""One module per dataset. Each has HUB_ID, SPLITS and `read(source, *, options)`; see docs/data.md."""

DATASETS = (
    "geometry3k",
    "mathvista",
    "mathverse",
    "logicvista",
    "refcoco",
    "lisa",
    "fgvc_aircraft",
    "flower102",
    "puzzlevqa",
    "algopuzzlevqa",
    "virl39k",
    "wemath",
    "superclevr",
    "mmmu_pro",
    "papo",
    "custom",
)

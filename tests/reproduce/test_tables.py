"""The tables hold the paper's figures, and each of their steps is a command that we accept."""

import re
from pathlib import Path
from statistics import fmean

import pytest
from omegaconf import OmegaConf

from verl_pepo import cli
from verl_pepo.config.checks.workers import check_with_verl
from verl_pepo.config.resolve import writable
from verl_pepo.data_preprocess.prepare import _converter
from verl_pepo.evaluation.benchmarks import Benchmark
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.runs import runs_of
from verl_pepo.reproduce.steps import TablePlan
from verl_pepo.reproduce.tables import DATA, INTERNVL, QWEN, TABLES

PAPER = Path(__file__).parents[3] / "shared/paper.tex"
LABELS = {
    **{"geometry": "geom3k_acc", "grounding": "RefCOCO_LISA_iou", "puzzle": "Puzzle_acc", "virl39k": "scale_perf"},
    **{"aircraft": "fewshot_combined", "flowers": "fewshot_combined", "components": "ablation_methodname_qwen"},
    **{"alpha": "alpha_sweep", "alpha_geometry": "alpha_ablation_geo", "weighting": "weight_ablation"},
    **{"layers": "layer_ablation", "measures": "sim_metric_ablation"},
}
# How the paper's line of each row begins.
NAMES = {
    **{"base": "Base", "high_entropy": "High-Entropy", "grpo": "GRPO", "dapo": "DAPO", "sft": "SFT"},
    **{"pepo_grpo": r"PEPO_G|Cosine", "pepo_dapo": "PEPO_D", "papo_grpo": "PAPO_G", "l1": "L1", "l2": "L2"},
    **{"exploration_only": "Exploration-only", "perception_only": "Perception-only|0.00", "additive": "Additive"},
    **{"no_schedule": "W/o schedule", "no_minmax": "W/o min-max"},
    **{f"alpha_{alpha}": f"{alpha:.2f}" for alpha in (0.02, 0.05, 0.1, 0.15)},
    **{f"layers_{a}_{b}": f"{a}--{b}" for a, b in ((1, 10), (11, 20), (21, 32))},
}


def published(label):
    """Each line's name and figures."""
    body = PAPER.read_text().partition(f"\\label{{tab:{label}}}")[2].partition("\\bottomrule")[0]
    body = body.partition("\\midrule")[2].replace("\\methodname", "PEPO")
    body = re.sub(r"\\textsubscript\{(\w)\}", r"_\1", body)
    body = re.sub(r"\\rowcolor\S+|~\\textcolor\S+\}|\\midrule|\\addlinespace\S+|\\multirow\S+", "", body)
    lines = [line.strip().lstrip("& ").split("&") for line in body.split("\\\\")]
    return [(name, tuple(float(cell) for cell in cells if "collapsed" not in cell)) for name, *cells in lines if cells]


@pytest.mark.skipif(not PAPER.exists(), reason="the paper is not distributed with the code")
@pytest.mark.parametrize("name", TABLES)
def test_the_figures_are_the_papers(name):
    lines, figures = published(LABELS[name]), TABLES[name].figures
    lines = {"aircraft": lines[:3], "flowers": lines[3:]}.get(name, lines)
    ours = [line for rows in figures.values() for line in rows.items()]
    if name == "puzzle":  # whose backbones stand side by side
        ours = [(row, left + figures[INTERNVL][row]) for row, left in figures[QWEN].items()]
    assert [values for _, values in ours] == [values for _, values in lines]
    assert all(re.match(NAMES[row], text) for (row, _), (text, _) in zip(ours, lines, strict=True))


def test_a_run_has_one_figure_in_all_tables_and_an_average_is_the_mean_of_its_parts():
    """This holds only if each figure stands with the right recipe and benchmark."""
    figures = {}
    for name, table in TABLES.items():
        runs = runs_of(TableRequest(name, Path("out")))
        for backbone, rows in table.figures.items():
            for row, values in rows.items():
                for column, value in zip(table.columns, values, strict=bool(values)):
                    parts = tuple((runs[backbone, row, training].name, test) for training, test in column.parts)
                    assert figures.setdefault(parts, value) == value, (name, row, column.title)
    assert len(figures) < sum(len(row) for t in TABLES.values() for rows in t.figures.values() for row in rows.values())
    for parts, value in figures.items():
        assert fmean(figures[(part,)] for part in parts) == pytest.approx(value, abs=0.011), parts


@pytest.mark.parametrize("name", TABLES)
def test_prepare_writes_the_files_that_eval_reads(name, tmp_path, monkeypatch):
    request, seen = TableRequest(name, tmp_path), []
    monkeypatch.setattr("verl_pepo.cli.evaluation._eval", seen.append)
    for run in (run for run in runs_of(request).values() if run.recipe.algorithm):
        for file in run.files:
            data = DATA[file.split.folder]
            assert file.split.name in _converter(data.dataset, {"shots": 1} if data.shots else {}).SPLITS
            file.path.parent.mkdir(parents=True, exist_ok=True)
            file.path.touch()
        assert cli.main(run.eval_command()) == 0
        read = [Benchmark.named(benchmark).file_in(seen[-1].data) for benchmark in seen[-1].benchmark]
        assert read == [run.test_file(benchmark).path for benchmark in run.benchmarks]


@pytest.mark.slow
def test_every_step_parses_and_every_run_passes_the_launchs_checks(tmp_path, monkeypatch):
    for command in ("data._prepare", "training._train", "evaluation._eval"):
        monkeypatch.setattr(f"verl_pepo.cli.{command}", lambda args: None)
    configs = {}
    for name in TABLES:
        plan = TablePlan(TableRequest(name, tmp_path / "a folder, with 'marks'"))
        assert all(cli.main(command) == 0 for command in plan.commands())
        for run in (run for run in plan.pending if run.recipe.algorithm):
            config = run.config
            if run.name not in configs:
                check_with_verl(writable(config))
            assert configs.setdefault(run.name, OmegaConf.to_container(config)) == OmegaConf.to_container(config)
            assert [config.data.train_files, config.data.val_files] == [str(file.path) for file in run.files[:2]]
            assert config.algorithm.pepo.alpha == run.recipe.pepo.get("alpha", run.training.alpha), run.name
        print(name, len(plan.runs), len(configs), plan.disk().headline)

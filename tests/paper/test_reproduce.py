import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.linalg import eigvalsh

from mfcbf_jax.experiments import reproduce
from mfcbf_jax.experiments.cli.arguments import composed
from mfcbf_jax.experiments.cli.dispatch import main
from mfcbf_jax.paper.published import TABLE

# Table I, typed from the paper a second time.
PAPER = {
    (alpha, epsilon): min_h
    for alpha, row in {
        0.5: (0.0885, 0.1059, 0.1349, 0.1502, 0.1643),
        1: (0.0417, 0.0522, 0.0695, 0.0785, 0.0873),
        2: (0.0171, 0.0229, 0.0320, 0.0368, 0.0416),
        4: (0.007, 0.0104, 0.015, 0.0178, 0.0203),
    }.items()
    for epsilon, min_h in zip((0.0274, 0.04, 0.06, 0.07, 0.08), row, strict=True)
} | {(10, 0): -0.0011, (20, 0): -0.0026, (30, 0): -0.0028, (50, 0): -0.0026}
FITTED = {(alpha, epsilon) for alpha in (0.5, 1, 2, 4) for epsilon in (0.0274, 0.08)} | {(10, 0), (30, 0)}


def cells(path):
    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    return {(float(row["alpha"]), float(row["epsilon"])): row for row in rows}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduce")
    assert main(["reproduce", f"out={folder}"]) == 0
    return folder


def test_every_cell_is_within_a_milliradian_and_has_the_papers_sign(out):
    ours = {cell: float(row["min_h"]) for cell, row in cells(out / "table1.csv").items()}
    assert ours == pytest.approx(PAPER, abs=0.001)
    assert {cell for cell, h in ours.items() if h < 0} == {cell for cell in PAPER if cell[1] == 0}


def test_the_comparison_marks_the_fourteen_predictions(out):
    compared = cells(out / "comparison.csv")
    assert {cell: float(row["paper"]) for cell, row in compared.items()} == PAPER
    assert {cell for cell, row in compared.items() if row["cell"] == "fitted"} == FITTED
    for cell, row in compared.items():
        assert float(row["difference"]) == pytest.approx(float(row["min_h"]) - PAPER[cell])
    assert (out / "comparison.tex").read_text("ascii").count(r"& predicted \\") == 14


def test_the_latex_table_has_the_papers_grid(out):
    lines = (out / "table1.tex").read_text("ascii").splitlines()
    rows = [
        [float(x) for x in re.findall(r"\$(-?[\d.]+)[$^]", line)] for line in lines if line.endswith(r"\\")
    ]
    epsilons, ours = rows[0], {cell: float(row["min_h"]) for cell, row in cells(out / "table1.csv").items()}
    shown = {(row[0], e): h for row in rows[1:5] for e, h in zip(epsilons, row[1:], strict=True)}
    assert shown | {(alpha, 0): h for alpha, h in rows[6:]} == pytest.approx(ours, abs=5e-5)


@pytest.mark.parametrize(("alpha", "epsilon"), [(0.5, 0.06), (50, 0)])
def test_simulate_gives_the_tables_cell(out, mfcbf, alpha, epsilon):
    assert mfcbf("simulate", f"alpha={alpha}", f"epsilon={epsilon}", "out=cell")[0] == 0
    wanted = float(cells(out / "table1.csv")[alpha, epsilon]["min_h"])
    assert json.loads(Path("cell/result.json").read_text())["min_h"] == pytest.approx(wanted, abs=1e-9)


def test_the_examples_function_holds_on_the_true_matrix(out):
    example = json.loads((out / "example.json").read_text())
    matrix = np.array(example["P"])
    change = matrix @ np.array([[0, 1], [-1, -2]])
    assert example["decay_rate"] >= 1.8 and example["true_rate"] >= 1.75
    assert eigvalsh(change + change.T + example["true_rate"] * matrix).max() == pytest.approx(0, abs=1e-9)


def test_the_protocol_is_tested_on_499_trajectories(out):
    protocol = json.loads((out / "protocol.json").read_text())
    checked = protocol["validation"]
    assert protocol["simulated"] and not protocol["at_least"] and checked["trajectories"] == 499
    assert checked["chernoff"] == pytest.approx(checked["violations"] / 499 + np.sqrt(np.log(100) / 998))
    assert 0 < protocol["decay_rate"] < 2 / 0.048  # the twin's lag alone would allow this much


def test_the_report_has_the_bound_and_the_figures(out):
    page = (out / "report.html").read_text("utf-8")
    assert "implies 3 violations" in page and "2.00%" in page and "Not recomputable" in page
    assert page.count("data:image/png") == 3
    assert "by construction" in page and "trends the wrong way" in page


@pytest.mark.parametrize("name", ["example", "protocol", "avoidance"])
def test_a_figure_fits_a_column_and_has_no_type_3_font(out, name):
    pdf = (out / f"{name}.pdf").read_bytes()
    assert float(re.search(rb"/MediaBox \[ ?0 0 ([\d.]+)", pdf)[1]) == pytest.approx(3.4 * 72)
    assert b"/Type3" not in pdf and b"/FontFile2" in pdf


def test_the_docs_show_this_table(out):
    docs = (Path(__file__).parents[2] / "docs/reproduce.md").read_text("utf-8").replace("−", "-")
    for (alpha, epsilon), row in cells(out / "table1.csv").items():
        start = f"| {alpha:g} | {epsilon:g} | {PAPER[alpha, epsilon]:.4f} | "
        assert float(docs.partition(start)[2].split()[0]) == pytest.approx(float(row["min_h"]), abs=6e-5)


@pytest.mark.slow
def test_the_fit_recovers_the_shipped_scenario_from_ten_cells(mfcbf, monkeypatch):
    spoiled = [c if (c.alpha, c.epsilon) in FITTED else c._replace(min_h=np.nan) for c in TABLE]
    monkeypatch.setattr(reproduce, "TABLE", spoiled)
    cfg = composed("reproduce", [])
    reproduce._fitted(cfg, Path())
    found, shipped = yaml.safe_load(Path("scenario.yaml").read_text()), cfg.scenario
    for name in ("goal", "reference_speed", "gain"):
        assert found[name] == pytest.approx(shipped[name], rel=0.01)
    for name in ("center", "radius"):
        assert found["obstacles"]["circle"][name] == pytest.approx(shipped.obstacles.circle[name], abs=1e-3)
    assert mfcbf("simulate", "scenario.yaml", "alpha=2", "epsilon=0.06", "out=cell")[0] == 0
    assert json.loads(Path("cell/result.json").read_text())["min_h"] == pytest.approx(0.032, abs=0.001)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("log.csv", "log.csv"),
        ("condition=1", "condition"),
        ("robot=ur", "simulated"),
        ("robot.period=0.02", "period"),
        ("scenario=cell", "two joints"),
        ("fit=true fitting.steps=0", "fitting.steps"),
        ("fit=true fitting.guess.gain=-1", "gain"),
        ("fit=true fitting.guess.lag=0.05", "both or neither"),
    ],
)
def test_bad_input_is_named(mfcbf, words, cause):
    Path("log.csv").touch()
    code, text = mfcbf("reproduce", *words.split())
    assert code == 2 and cause in text

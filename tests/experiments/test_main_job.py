"""demo, learn, rehearse and stress, as a user runs them."""

import csv
import json
import shutil

import pytest

import mfcbf_jax as mf
from mfcbf_jax.experiments.cli.dispatch import COMMANDS, main


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    assert main(["demo", "trials=60", f"out={out}"]) == 0
    return out


def test_the_demo_ends_in_a_safe_run_and_a_self_contained_report(demo):
    result = json.loads((demo / "result.json").read_text())
    assert result["guard"] and 0 < result["min_h"] < 0.01 and result["distance_to_goal"] < 1e-3
    page = (demo / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "Simulated" in page and "http" not in page.split("base64")[0]


def test_the_same_seed_gives_the_same_certificate(demo, mfcbf, tmp_path):
    assert mfcbf("demo", "trials=60", "out=again")[0] == 0
    assert (tmp_path / "again" / "certificate.json").read_bytes() == (demo / "certificate.json").read_bytes()


def test_python_gives_the_certificate_of_the_command(demo):
    assert mf.learn_certificate(mf.read_log(demo / "log.csv")) == mf.load_certificate(
        demo / "certificate.json"
    )


def test_a_file_name_stays_text(demo, mfcbf, tmp_path):
    name = "<b>run=1, [red]$x$.csv"
    shutil.copy(demo / "log.csv", tmp_path / name)
    code, text = mfcbf("learn", name, "design=paper", "out=learned")
    assert code == 0 and "not safe on every robot" in text
    page = (tmp_path / "learned" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;run=1, [red]$x$.csv" in page and "<b>run" not in page


def test_a_result_is_never_overwritten(demo, mfcbf):
    before = (demo / "certificate.json").read_bytes()
    code, text = mfcbf("learn", demo / "log.csv", f"out={demo}")
    assert code == 2 and "already exists" in text
    assert (demo / "certificate.json").read_bytes() == before


@pytest.mark.slow
def test_rehearsal_gives_the_twin_a_higher_alpha(demo, mfcbf, tmp_path):
    code, text = mfcbf("rehearse", demo / "certificate.json", "out=rehearsed")
    assert code == 0, text
    certificate = mf.load_certificate(tmp_path / "rehearsed" / "certificate.json")
    assert certificate.design == "rehearsed" and certificate.alpha >= 4 and certificate.margin <= 0.03
    assert certificate.rehearsal.validation.exact <= 0.01 and certificate.rehearsal.validation.delta == 0.01
    tried = certificate.guard_rehearsal
    assert tried.validation.violations == 0 and tried.least_h > 0 and tried.validation.exact <= 0.01
    assert certificate.rehearsal.statement in (tmp_path / "rehearsed" / "report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
def test_the_guard_stops_a_robot_that_is_not_the_certificates(demo, mfcbf, tmp_path):
    code, text = mfcbf("simulate", demo / "certificate.json", "robot=slow", "out=slow")
    assert code == 0 and "is not the robot that this certificate describes" in " ".join(text.split())
    code, text = mfcbf(
        "rehearse", demo / "certificate.json", "robot=slow", "filter=false", "risk=0.2", "out=tried"
    )
    assert code == 3 and "does not answer as its log showed" in " ".join(text.split())


@pytest.mark.slow
def test_stress_scores_every_design_and_resumes(mfcbf, tmp_path):
    command = ("stress", "loops=1", "payloads=[]", "runs=64", "guesses=[40]", "guess_margin=0", "out=stress")
    code, text = mfcbf(*command, "seed=14")
    assert code == 0, text
    with (tmp_path / "stress" / "scores.csv").open(encoding="utf-8") as file:
        crossings = {row["design"]: int(row["crossings"]) for row in csv.DictReader(file)}
    assert set(crossings) == {
        "guess α = 40",
        "paper",
        "paper's α, robust margin",
        "robust",
        "rehearsed",
        "guard",
    }
    assert crossings["guard"] == 0 < crossings["guess α = 40"]

    out = tmp_path / "stress"
    scores, written = (out / "scores.csv").read_bytes(), (out / "robots" / "loop_0.json").stat().st_mtime_ns
    for name in ("scores.csv", "comparison.png", "report.html"):  # as if interrupted
        (out / name).unlink()
    code, text = mfcbf(*command, "seed=15")
    assert code == 2 and "other options" in text
    assert mfcbf(*command, "seed=14")[0] == 0
    assert (out / "scores.csv").read_bytes() == scores
    assert (out / "robots" / "loop_0.json").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("learn", "needs a log"),
        ("learn missing.csv", "missing.csv"),
        ("learn LOG design=bold", "bold"),
        ("learn LOG latency=-1", "latency"),
        ("learn LOG learner.slack=much", "slack"),
        ("learn LOG alhpa=3", "alhpa"),
        ("learn LOG columns.command=target(°/s)", "no column"),
        ("learn LOG joints=[0,", "Close each bracket"),
        ("rehearse", "one certificate"),
        ("rehearse LOG", "not a usable certificate"),
        ("rehearse CERTIFICATE risk=2", "risk"),
        ("rehearse CERTIFICATE alpha=400", "alpha"),
        ("rehearse CERTIFICATE speed=3", "speed"),
        ("rehearse CERTIFICATE robot=ur", "robot.host"),
        ("demo robot=ur", "simulated"),
        ("stress loops=0", "loops"),
        ("dance", "no command"),
    ],
)
def test_bad_usage_exits_with_2_and_names_the_cause(demo, mfcbf, words, named):
    files = {"LOG": demo / "log.csv", "CERTIFICATE": demo / "certificate.json"}
    code, text = mfcbf(*(files.get(word, word) for word in words.split()))
    assert code == 2 and named in text and "Traceback" not in text


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(mfcbf, command):
    code, text = mfcbf(command, "--help")
    assert code == 0 and f"\n  mfcbf {command}" in text

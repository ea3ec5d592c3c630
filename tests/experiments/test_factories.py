"""A user's own robot, controller and shield on the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from mfcbf_jax.scenes import batching

PARTS = """
import jax.numpy as jnp
import mfcbf_jax as mf

def plant(lag, joints=2):
    def step(state, u):
        velocity = state[1] + (u - state[1]) * 0.01 / lag
        return (state[0] + 0.01 * velocity, velocity), state[0] + 0.01 * velocity, velocity
    return mf.Plant(lambda q, key: (q, 0 * q), step, 0.01)

def branching(lag):
    return plant(max(lag, 0.02))

def three():
    return mf.Plant(lambda q, key: q, lambda q, u: (q + jnp.eye(3) @ u / 100, q + u / 100, u), 0.01)

def steady(speed, joints):
    return lambda t, q: speed * jnp.eye(joints)[0]

def stopping(gap):
    def step(state, q, wanted, barriers):
        return state, jnp.where(mf.barrier_values(barriers, q).min() > gap, wanted, 0), None
    return mf.Shield(lambda barriers: None, step)

def failing():
    return 1 / 0

def nothing():
    pass

def short():
    return lambda t, q: q[:1]

def unstable():
    return plant(1e-9)
"""
CONFIGS = {
    "robot": "_target_: lab_parts.plant\nlag: 0.05\n",
    "controller": "_target_: lab_parts.steady\nspeed: 0.5\n",
    "shield": "_target_: lab_parts.stopping\ngap: 0.1\n",
    "scenario": "{start: [0, 0], goal: [2, 0], duration: 4,"
    " obstacles: {wall: {shape: half_space, normal: [-2, 0], offset: -2}}}",
}
LAB = ("--config-dir", "lab")
MINE = (*LAB, *(f"{group}=mine" for group in CONFIGS), "figures=false")

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(autouse=True)
def _lab(mfcbf, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    for group, text in CONFIGS.items():
        Path("lab", group).mkdir(parents=True)
        Path("lab", group, "mine.yaml").write_text(text)
    Path("lab/lab_parts.py").write_text(PARTS)
    yield
    sys.modules.pop("lab_parts", None)


def result(folder):
    return json.loads(Path(folder, "result.json").read_text("utf-8"))


def test_all_three_run_together_and_run_csv_holds_the_trajectory(mfcbf):
    code, text = mfcbf("simulate", *MINE, "figures=true", "out=out")
    assert code == 0 and "shield=mine" in text, text
    run, q, velocity = pl.read_csv("out/run.csv"), 0.0, 0.0
    for row in run.iter_rows(named=True):
        u = 0.5 * (2 - 2 * q > 0.1)
        assert [row[name] for name in ("q_0", "command_0", "wanted_0", "h")] == pytest.approx(
            [q, u, 0.5, 2 - 2 * q]
        )
        velocity += (u - velocity) / 5
        q += 0.01 * velocity
    assert len(run) == 400 and result("out")["min_h"] == run["h"].min()
    assert mfcbf("simulate", *LAB, "--config-name", "out/config.yaml", "figures=false", "out=again")[0] == 0
    assert result("again") == result("out")


@pytest.mark.parametrize(("factory", "count"), [("plant", 1), ("branching", 3)])
def test_a_sweep_of_their_arguments_is_batched_where_they_can_be_traced(mfcbf, monkeypatch, factory, count):
    batches, run_all = [], batching._run_all
    monkeypatch.setattr(batching, "_run_all", lambda *batch: batches.append(batch) or run_all(*batch))
    grid = "robot.lag=0.02,0.05,0.1", "shield.gap=0.1,0.2,0.3", "controller.speed=0.5,1,2"
    code, text = mfcbf("simulate", "-m", *MINE, f"robot._target_=lab_parts.{factory}", *grid, "out=grid")
    assert code == 0 and len(batches) == count, text
    table = pl.read_csv("grid/sweep.csv")
    # It coasts for the lag, less a tick, from within a tick's travel of the gap.
    speed = table["controller.speed"].to_numpy()
    expected = table["shield.gap"].to_numpy() - 2 * speed * (table["robot.lag"].to_numpy() - 0.005)
    assert (np.abs(table["min_h"].to_numpy() - expected) <= 0.0101 * speed).all()


def test_epsilon_is_the_papers_condition_for_an_h_that_is_no_distance(mfcbf):
    for key, rest in (("epsilon=0.4", 0.1), ("margin=0.1", 0.2)):
        assert (
            mfcbf(
                "simulate",
                *MINE[:4],
                "scenario=mine",
                "alpha=4",
                key,
                "scenario.duration=9",
                "figures=false",
                f"out={rest}",
            )[0]
            == 0
        )
        assert result(str(rest))["min_h"] == pytest.approx(rest, abs=1e-4)


def test_collect_finds_the_joints_of_a_users_robot(mfcbf):
    Path("three.yaml").write_text("_target_: lab_parts.three\n")
    code, text = mfcbf("collect", *LAB, "robot=three.yaml", "trials=3", "out=out")
    assert code == 0, text
    log = pl.read_csv("out/log.csv").filter(pl.col("trial") == 1)
    np.testing.assert_allclose(np.diff(log["actual_q_2"]), log["cmd_qd_2"][:-1] / 100, atol=1e-15)


@pytest.mark.slow
def test_stress_scores_a_users_shield_on_a_users_robot(mfcbf):
    code, text = mfcbf(
        "stress", *LAB, "robot=mine", "shield=mine", "runs=12", "search=0", "guesses=[]", "out=out"
    )
    assert code == 0 and "mine" in text, text
    scores = {row["design"]: row for row in pl.read_csv("out/scores.csv").iter_rows(named=True)}
    assert scores["mine"]["runs"] == scores["guard"]["runs"] == 12 and scores["guard"]["crossings"] == 0
    assert scores["mine"]["rest"] == pytest.approx(0.1 - 0.045, abs=0.006) and scores["mine"]["slide"] < 0.01


@pytest.mark.parametrize(
    ("role", "factory", "cause"),
    [
        ("robot", "lab_parts.failing", "ZeroDivisionError: division by zero (.*lab_parts.py, line"),
        ("robot", "lab_parts.nothing", "must be a Plant"),
        ("robot", "lab_parts.three", "robot from lab_parts.three cannot be used"),
        ("robot", "lab_parts.unstable", "became NaN or infinite"),
        ("robot", "lab_part.plant", "No module named 'lab_part'"),
        ("robot", "lab_parts.plant", "missing 1 required positional argument: 'lag'"),
        ("controller", "lab_parts.short", "must have shape (2,)"),
        ("shield", "lab_parts.nothing", "must return a Shield"),
    ],
)
def test_a_factory_that_fails_is_named(mfcbf, role, factory, cause):
    Path("lab", role, "bad.yaml").write_text(f"_target_: {factory}\n")
    code, text = mfcbf("simulate", *LAB, f"{role}=bad")
    assert code == 2 and all(part in text for part in cause.split(".*")) and "Traceback" not in text, text


def test_an_option_that_a_shield_would_not_read_is_refused(mfcbf):
    code, text = mfcbf("simulate", *MINE, "alpha=2")
    assert code == 2 and "takes no alpha" in text


@pytest.mark.parametrize(
    "text",
    [
        "# @package _global_\nshield: {_target_: pathlib.Path.touch}\nscenario: {start: [0], goal: [1]}\n",
        "defaults: [/robot@_global_.shield: mine]\nstart: [0]\ngoal: [1]\n",
        "start: {_target_: lab_parts.failing}\ngoal: [1]\n",
    ],
)
@pytest.mark.parametrize("sweep", [(), ("-m", "seed=0,1")])
def test_a_scenario_never_names_code(mfcbf, text, sweep):
    Path("lab/scenario/theirs.yaml").write_text(text)
    code, said = mfcbf("simulate", *LAB, "scenario=theirs", *sweep)
    assert code == 2 and "never names code" in said and "lab_parts" not in sys.modules, said


def test_run_still_takes_a_function_beside_a_folder_of_controllers(mfcbf):
    code, text = mfcbf("run", *LAB, "controller=mine.py:control", "--cfg", "job")
    assert code == 0 and "mine.py:control" in text

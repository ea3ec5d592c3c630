"""`collect` and `rehearse` in a cell, judged by the arm's true path.

MFCBF_STARTS sets their number, and MFCBF_TALLY names a file for the figures in docs/results.md.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.arms.collision.pairs import piece_gaps
from mfcbf_jax.arms.fitting.can_collide import frames_at
from mfcbf_jax.robot.commissioning.workspace import workspace_of

pytest.importorskip("mujoco")
ARM = mf.ur_arm("ur5e")
STARTS, FIRST = (
    int(os.environ.get(name, default)) for name, default in (("MFCBF_STARTS", 1), ("MFCBF_FIRST", 0))
)
REHEARSAL = (
    "risk=0.7",
    "confidence=0.7",
    "crossings=1",
    "alpha=3",
    *os.environ.get("MFCBF_REHEARSE", "guard=false").split(),
)


@pytest.fixture
def path(monkeypatch):
    """Every position that a MuJoCo arm takes."""
    taken, send = [], mf.MujocoArm.send
    monkeypatch.setattr(mf.MujocoArm, "send", lambda arm, u: (send(arm, u), taken.append(arm.read().q))[0])
    return taken


def gaps(q, walls):
    """For each pose: from the table, from the walls, and from itself.

    The shoulder is always near the table.
    """
    frames, pieces = frames_at(ARM, np.atleast_2d(q)), [piece for piece in ARM.pieces if piece.link]
    ends = np.array([frames[x.link] @ np.array([[*x.start, 1], [*x.end, 1]]).T for x in pieces])
    radii = np.array([x.radius for x in pieces])[:, None, None]
    table = (ends[:, :, 2] - radii)[[x.link > 2 or x.name == "elbow" for x in pieces]].min((0, 2))
    sides = np.min([walls[k] - ends[:, :, k] - radii for k in (0, 1)], axis=(0, 1, 3))
    return (
        table,
        sides,
        np.min([piece_gaps(ARM, pair, frames) for pair in mf.arm_clearance(ARM).pairs], axis=0),
    )


def write_scene(start, walls):
    cell = {
        "table": {"shape": "plane", "point": [0, 0, 0], "normal": [0, 0, 1]},
        "east": {"shape": "plane", "point": [walls[0], 0, 0], "normal": [-1, 0, 0]},
        "north": {"shape": "plane", "point": [0, walls[1], 0], "normal": [0, -1, 0]},
    }
    scene = {"start": list(start), "goal": list(start), "duration": 1, "arm": {"model": "ur5e"}, "cell": cell}
    Path("cell.yaml").write_text(json.dumps(scene))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST, FIRST + STARTS))
@pytest.mark.parametrize("stages", [2, 3], ids=["learned", "rehearsed"])
def test_from_a_random_start_nothing_is_touched(seed, stages, mfcbf, path):
    random = np.random.default_rng([14, seed])
    walls = random.uniform(0.35, 0.9, 2)
    start = next(q for q in random.uniform(-np.pi, np.pi, (500, 6)) if np.min(gaps(q, walls)) > 0)
    write_scene(start.tolist(), walls)
    room, codes = np.min(gaps(start, walls)[:2]), []
    for words in (
        ("collect", "cell.yaml", "robot=mujoco", "trials=14", "out=steps"),
        ("learn", "steps/log.csv", "learner.seeds=1", "learner.epochs=50", "out=learned"),
        ("rehearse", "learned/certificate.json", "cell.yaml", "robot=mujoco", *REHEARSAL, "out=rehearsed"),
    )[:stages]:
        moved, (code, text) = len(path), mfcbf(*words)
        codes.append(code)
        if code:
            break
    least = np.min(gaps(np.array([start, *path[::5]]), walls))
    with open(os.environ.get("MFCBF_TALLY", os.devnull), "a") as tally:
        print(
            seed,
            round(room, 3),
            codes,
            round(least, 4),
            text[-150:].replace("\n", " ") * bool(code),
            file=tally,
        )
    assert least > 0 and np.abs([start, *path])[:, 2].max() < np.pi
    assert code == 0 or (code == 2 and len(path) == moved) or (code == 3 and len(codes) == 3), text
    assert code == 0 or seed


@pytest.mark.slow
def test_between_two_close_walls_no_useful_trial_fits(mfcbf, path):
    walls = [{"shape": "half_space", "normal": [side], "offset": -0.03} for side in (1, -1)]
    Path("slot.yaml").write_text(json.dumps({"start": [0], "goal": [0], "duration": 1, "obstacles": walls}))
    code, text = mfcbf("collect", "slot.yaml", "robot=mujoco")
    assert code == 2 and "no useful trial fits" in text and not path, text


def test_a_wrist_that_nearly_touches_is_named_beside_the_table():
    with mf.MujocoArm([-3.02, -0.64, -1.8, -0.63, 3.0, 2.99]) as robot:
        nearest = workspace_of(robot, None, range(6)).nearest
    assert "to the table" in nearest and "mm, forearm to wrist 3" in nearest


def test_with_no_scene_the_mounting_plane_is_a_table(mfcbf, path):
    code, text = mfcbf("collect", "robot=mujoco", "trials=8", "out=steps")
    assert code == 0 and "counts as a table" in text and "least clearance" in text
    assert gaps(np.array(path[::5]), (9, 9))[0].min() > 0.015
    log = mf.read_log("steps/log.csv")
    speeds = [np.abs(log.command[log.trial == k]).max() for k in range(8)]
    assert speeds[0] <= 0.1 and max(speeds) == 1
    assert len(np.unique(log.command[log.trial == 3, 0])) > 50, "a ramp"
    assert np.ptp(np.sign(log.command[log.trial == 5, 0])) == 2, "a reversal"


@pytest.mark.parametrize(
    ("start", "walls", "cause"),
    [
        ([0, 0.5, 0, 0, 0, 0], (0.9, 0.9), "does not stand clear"),
        ([0, -1.57, 3.46, -1.57, -1.57, 0], (0.9, 0.9), "does not stand clear"),
    ],
)
def test_a_start_with_no_room_is_refused_before_any_motion(
    start, walls, cause, mfcbf, path, certificate_file
):
    write_scene(start, walls)
    for words in (("collect",), ("rehearse", certificate_file())):
        code, text = mfcbf(*words, "cell.yaml", "robot=mujoco")
        assert code == 2 and cause in text and not path, text

"""Cylinders, meshes and scans in a scene file, through each command."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import trimesh
from matplotlib.image import imread

import mfcbf_jax as mf
from mfcbf_jax.report.scene_arm import draw_scene
from mfcbf_jax.scenes import fields
from mfcbf_jax.scenes.parser import parse_scenario

# One link, half a metre long, swings about z. Its side meets what stands at 0.4 m, and at these angles.
ARM = {"dh": {"d": [0], "a": [0.5], "alpha": [0]}, "radius": 0.03}
BLOCK, POST = 0.6, -0.5
CELL = {
    "can": {"shape": "cylinder", "start": [0.3, 0, -0.2], "end": [0.3, 0, -0.1], "radius": 0.15},
    "block": {"shape": "mesh", "path": "parts/block.stl", "scale": 0.001, "rpy": [0, 0, BLOCK]},
    "post": {"shape": "points", "path": "parts/post.npy", "rpy": [0, 0, POST], "resolution": 0.005},
}
LOOP = "robot=loop", "robot.period=0.01"
SCENE = {"start": [0], "goal": [1.5], "gain": 2, "duration": 2, "max_speed": 0.5, "arm": ARM, "cell": CELL}


def true_gap(q):
    """From the block's face, whose near edge is at 0.35 m, and from the post."""
    return np.minimum(0.35 * np.sin(BLOCK - q), 0.4 * np.sin(q - POST)) - 0.03


@pytest.fixture
def lab(tmp_path):
    """The scene's folder, which is not the one that commands run in."""
    (parts := tmp_path / "lab" / "scenario" / "parts").mkdir(parents=True)
    trimesh.creation.box(bounds=[[350, 0, -50], [450, 100, 50]]).export(parts / "block.stl")
    np.save(parts / "post.npy", np.linspace([0.4, 0, -0.1], [0.4, 0, 0.1], 201))
    (parts.parent / "mine.yaml").write_text(json.dumps(SCENE))
    return parts.parent


def changed(name, **changes):
    return SCENE | {"cell": CELL | {name: CELL[name] | changes}}


def test_each_is_measured_under_its_name_and_may_be_ignored(lab):
    tool = ARM | {"capsules": {"tool": {"end": [0.05, 0, 0], "radius": 0.01}}}
    scene = parse_scenario(changed("post", ignore="a0") | {"arm": tool}, lab)
    gaps = {}
    for clearance in scene.barriers():
        gaps |= dict(zip(*clearance.named_values(np.zeros(1))[::-1], strict=True))
    assert gaps["a0 to can"] == pytest.approx(0.07)
    assert 0 <= 0.35 * np.sin(BLOCK) - 0.03 - gaps["a0 to block"] <= 0.004
    assert "tool to post" in gaps and "a0 to post" not in gaps and "a0 may touch post" in scene.coverage()


def test_a_file_is_read_once_until_it_changes(lab):
    def tables(**changes):
        return [x.cloud.tree.array for x in parse_scenario(SCENE | changes, lab).clouds]

    first, again = tables(), tables(gain=3)
    np.save(lab / "parts/post.npy", [[1.0, 0, 0]])
    assert first[0] is again[0] is tables()[0] and first[1] is again[1] is not tables()[1]


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (changed("block", scale=None), "cell.block: .*block.stl: .*scale=0.001"),
        (changed("block", path="block.stl"), "cell.block: .*scenario/block.stl: there is no such file"),
        (changed("block", velocity=[0.1, 0, 0]), "cell.block.velocity: .*cannot move"),
        (changed("post", rpy=[0, 0, 90]), "cell.post: .*degrees"),
        (changed("post", resolutoin=0.01), "Did you mean resolution"),
        (changed("post", ignore="gripper"), "cell.post: ignore takes"),
        (changed("can", end=CELL["can"]["start"]), "cell.can: .*no axis"),
        (SCENE | {"cell": [CELL["post"]] * 17}, "17 meshes and scans, and the limit is 16"),
    ],
)
def test_a_faulty_entry_is_refused_by_name(scene, cause, lab):
    with pytest.raises(mf.InputError, match=cause):
        parse_scenario(scene, lab)


def test_a_scan_that_is_misplaced_or_is_a_mesh_is_warned_of(lab):
    trimesh.creation.box().export(lab / "box.ply")
    scene = parse_scenario(changed("post", path="box.ply", xyz=[20, 0, 0]), lab)
    assert [x.startswith("post: ") for x in scene.warnings] == [True, True]
    assert "only its corners" in scene.warnings[0] and "arm's reach away" in scene.warnings[1]


def test_the_picture_shows_a_mesh_and_turns_it_red_where_it_is_touched(lab):
    def red_pixels(**changes):
        draw_scene(lab / "scene.png", parse_scenario(changed("block", **changes), lab), {"Now": (0, [BLOCK])})
        red, green, _, _ = imread(lab / "scene.png").T
        return (red - green > 0.1).sum()

    assert red_pixels(xyz=[0, 0, 0.1]) == 0
    assert red_pixels(scale=[0.001, 0.001, 0.003]) > red_pixels() + 1000 > 2000


@pytest.mark.slow
def test_a_sweep_keeps_clear_and_is_not_resumed_on_another_mesh(mfcbf, lab, monkeypatch, quick_compile):
    reads = []
    monkeypatch.setattr(fields, "mesh", lambda *given: reads.append(given) or mf.mesh(*given))
    sweep = "simulate -m --config-dir lab scenario=mine alpha=4 margin=0.02 robot.period=0.01 out=grid"
    grid = "scenario.gain=range(1,14)", "scenario.cell.block.rpy.2=0.4,0.6"
    code, text = mfcbf(*sweep.split(), *grid)
    assert code == 0 and len(reads) == 2, text
    with open("grid/sweep.csv") as file:
        least = [float(row["min_h"]) for row in csv.DictReader(file)]
    assert len(least) == 26 and 0 < min(least) <= max(least) < 0.02

    trimesh.creation.box(bounds=[[350, 0, -50], [450, 90, 50]]).export(lab / "parts/block.stl")
    code, text = mfcbf(*sweep.split(), *grid)
    assert code == 2 and "differs in its input files" in text, text


@pytest.mark.slow
def test_collect_simulate_and_run_keep_clear(mfcbf, lab, table, quick_compile):
    scene = os.path.relpath(lab / "mine.yaml")
    code, text = mfcbf("collect", scene, *LOOP, "trials=30", "speed=0.5", "box=1.5", "out=steps")
    assert code == 0 and "from every obstacle" in text, text
    q = table(Path("steps/log.csv"))["actual_q"]
    assert np.ptp(q) > 0.4 and true_gap(q).min() > 0.015
    code, text = mfcbf("learn", "steps/log.csv", "learner.seeds=1", "learner.epochs=50", "out=learned")
    assert code == 0, text

    code, text = mfcbf("simulate", "learned/certificate.json", scene, *LOOP, "out=simulated")
    result = json.loads(Path("simulated/result.json").read_text())
    assert code == 0 and result["guard"] and result["closest"] == "arm to block", text
    assert 0 < result["min_h"] < 0.01

    code, text = mfcbf("run", "learned/certificate.json", scene, *LOOP, "scenario.goal=[-1.5]", "out=run")
    assert code == 0 and 0 < true_gap(table(Path("run/log.csv"))["actual_q"]).min() < 0.015, text


@pytest.mark.slow
def test_check_measures_the_robot_against_a_mesh(emulator, mfcbf, lab, quick_compile):
    home = [0, -1.57, 1.57, -1.57, -1.57, 0]
    ur, flange = emulator(pose=home), mf.ur_arm("ur5e").flange_pose(np.array(home))[:3, 3]
    for below, words in ((0.1, "mm, arm to block"), (0.03, "not stand clear: arm to block")):
        block = CELL["block"] | {"xyz": (flange - [0.4, 0.05, below]).tolist(), "rpy": [0, 0, 0]}
        scene = {"start": home, "arm": {"model": "ur5e"}, "cell": {"block": block}}
        (lab / "ur.yaml").write_text(json.dumps(scene))
        _, text = mfcbf("check", lab / "ur.yaml", *ur.options[:3], "seconds=0.2")
        assert words in " ".join(text.split()), text

"""What the adapters share. These need no framework."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mfcbf_jax as mf
from mfcbf_jax.integrations._session import Session, read_scene, with_camera
from mfcbf_jax.robot.interface import JointBox

NAMES = ["shoulder", "elbow"]


def recording(logs, **options):
    given = {"certificate": None, "scene": None, "warn": [].append, "remedy": ""} | options
    return Session(NAMES, "position", logs=logs, **given)


def urdf_of(names):
    joints = "".join(
        f'<link name="{k + 1}"/><joint name="{name}" type="continuous"><origin xyz="0 0 0.3"/>'
        f'<parent link="{k}"/><child link="{k + 1}"/></joint>'
        for k, name in enumerate(names)
    )
    return f'<robot name="arm"><link name="0"/>{joints}</robot>'


def test_a_missing_framework_is_one_line_on_what_to_install():
    script = """
import importlib, sys
sys.modules.update(dict.fromkeys(["gymnasium", "lerobot", "rclpy"]))
for name in ("gymnasium", "lerobot", "ros2"):
    try:
        importlib.import_module(f"mfcbf_jax.integrations.{name}")
    except ImportError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    for line, advice in zip(
        lines, ("mfcbf-jax[gymnasium]", "pip install 'lerobot", "setup.bash"), strict=True
    ):
        assert advice in line


@pytest.mark.parametrize(("adapter", "framework"), [("ros2", "rclpy"), ("lerobot", "lerobot")])
def test_a_command_without_its_framework_prints_only_that_line(tmp_path, adapter, framework):
    (tmp_path / f"{framework}.py").write_text(f"raise ModuleNotFoundError(name={framework!r})")
    command = [sys.executable, "-m", f"mfcbf_jax.integrations.{adapter}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and line.startswith(f"{framework} is not installed: ")


def test_a_scene_is_read_with_its_references_and_without_hydra(tmp_path):
    (tmp_path / "scene.yaml").write_text(
        "start: [0, 0]\nmax_speed: 5e-1\narm: {urdf: arm.urdf, radius: 0.02}\n"
        "joint_limits: {lower: '${oc.env:LOWEST}', upper: '${scenario.max_speed}'}"
    )
    (tmp_path / "arm.urdf").write_text(urdf_of(NAMES))
    script = f"""
import sys
from mfcbf_jax.integrations._session import read_scene
limits = read_scene({str(tmp_path / "scene.yaml")!r}, {NAMES}).limits
print(limits.lower, limits.upper, {{"hydra", "flax", "optax", "matplotlib"}} & set(sys.modules))
"""
    said = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"LOWEST": "-2"}, text=True
    )
    assert said == "[-2. -2.] [0.5 0.5] set()\n"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(10, 1000), st.floats(0, 0.1))
def test_calls_are_thinned_to_the_rate_and_no_further(tmp_path_factory, hertz, jitter):
    session, count = recording(tmp_path_factory.mktemp("logs"), rate=30), round(10 * hertz)
    times = (np.arange(count) + np.random.default_rng(0).uniform(-jitter, jitter, count)) / hertz
    ticks = sum(map(session.due, times))
    session.close()
    assert ticks == (count if hertz <= 30 else pytest.approx(300, rel=0.03))


def test_each_session_writes_its_own_log(tmp_path):
    targets = np.sin(np.arange(200)[:, None] / [10, 17])
    for _ in range(2):
        session = recording(tmp_path / "new", simulated=True)
        for tick in range(2, 200):
            session.record(
                tick / 30, session.command(tick / 30, targets[tick - 2], targets[tick]), targets[tick - 2]
            )
        session.close()
    log = mf.read_log(session.log)
    assert len([*tmp_path.glob("new/*.csv")]) == 2 and log.simulated
    np.testing.assert_allclose(log.target, targets[2:])


def test_a_log_that_fails_does_not_end_the_run(tmp_path):
    doubts = []
    session = recording(tmp_path, warn=doubts.append)
    writer = session._recorder._stream._writer
    writer.send_signal(signal.SIGKILL), writer.wait()
    for tick in range(3):
        session.record(tick, np.zeros(2), np.zeros(2))
    assert sum("can no longer be written" in doubt for doubt in doubts) == 1
    with pytest.raises(mf.RobotFault, match="can no longer be written"):
        session.close()


@pytest.mark.parametrize("options", [{"scene": "scene.yaml"}, {"certificate": "certificate.json"}])
def test_half_a_guard_is_refused(tmp_path, options):
    with pytest.raises(mf.InputError, match="both a certificate and a scene"):
        recording(tmp_path, **options)


def test_a_scenes_limits_lie_within_the_robots_travel(tmp_path):
    (tmp_path / "scene.yaml").write_text("start: [0, 0]\njoint_limits: {lower: -1, upper: 1}")
    limits = read_scene(tmp_path / "scene.yaml", NAMES, JointBox([-2, -0.5], [0.7, np.inf])).limits
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([-1, -0.5], [0.7, 1])


def test_a_camera_joins_the_scenes_scans_and_exempts_no_link(tmp_path):
    np.save(tmp_path / "scan.npy", [[0, 0.6, 0]])
    (tmp_path / "scene.yaml").write_text(
        "start: [0, 0]\njoint_limits: {lower: -1, upper: 1}\n"
        "arm: {dh: {d: [0, 0], a: [0.4, 0.3], alpha: [0, 0]}, radius: 0.03,\n"
        "  capsules: {hand: {start: [0, 0, 0], end: [0.1, 0, 0], radius: 0.01}}}\n"
        "cell:\n  part: {shape: sphere, center: [0, -0.6, 0], radius: 0.1, ignore: hand}\n"
        "  scan: {shape: points, path: scan.npy}"
    )
    scene, q = read_scene(tmp_path / "scene.yaml", NAMES), np.zeros(2)
    others, cell = with_camera(scene, mf.point_cloud([], allow_empty=True, name="live"))
    cell = cell.with_cloud(mf.point_cloud([[0.9, 0, 0]], name="live"))
    before, after = (
        {name: h for barrier in barriers for h, name in zip(*barrier.named_values(q), strict=True)}
        for barriers in (scene.barriers(), [*others, cell])
    )
    assert before.items() < after.items() and 0.07 < after["hand to live"] <= 0.09


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start: [0, 0, 0]", "these 2 joints"),
        ("start: [0, 0]\nstart: [1, 1]", "duplicate key"),
        ("start: ${nothing}", "Cannot read the scene"),
        (
            "start: [0, 0]\nobstacles:\n"
            "  ball: {shape: sphere, center: [1, 1], radius: 0.1, velocity: [1, 0], until: 1}",
            "has a velocity",
        ),
        ("start: [0, 0]\narm: {urdf: arm.urdf, radius: 0.02}", "the arm's order, elbow, shoulder"),
    ],
)
def test_a_scene_for_another_robot_is_refused(tmp_path, text, words):
    (tmp_path / "arm.urdf").write_text(urdf_of(NAMES[::-1]))
    (tmp_path / "scene.yaml").write_text(text)
    with pytest.raises(mf.InputError, match=words):
        read_scene(tmp_path / "scene.yaml", NAMES)

"""The node in a process of its own, with real rclpy on both sides: `make test-ros2`.

The simulated arm gives the node its clock, and waits for each answer, so a busy computer changes nothing.
"""

import re
import signal
import socket
import subprocess
import sys
import time
import uuid
from array import array
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfcbf_jax as mf

rclpy = pytest.importorskip("rclpy", reason="make test-ros2 runs these")
if [name for _, name in socket.if_nameindex()] != ["lo"]:
    pytest.skip("ROS 2 is tested only with nothing but loopback: make test-ros2", allow_module_level=True)

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus  # noqa: E402
from rclpy.executors import SingleThreadedExecutor  # noqa: E402
from rclpy.time import Time  # noqa: E402
from rosgraph_msgs.msg import Clock  # noqa: E402
from sensor_msgs.msg import JointState, PointCloud2, PointField  # noqa: E402
from std_msgs.msg import Float64MultiArray  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

from mfcbf_jax.integrations.ros2 import GuardNode  # noqa: E402

PERIOD, JOINTS, WALL = 0.02, ["shoulder", "elbow"], 0.5
# A planar arm with links of 0.4 and 0.3, and a wall at y = 0.5.
SCENE = f"""
start: [0, 0]
arm: {{dh: {{d: [0, 0], a: [0.4, 0.3], alpha: [0, 0]}}, radius: 0.03, self_collision: false}}
cell:
  wall: {{shape: plane, point: [0, {WALL}, 0], normal: [0, -1, 0]}}
"""
KINDS = ["velocity", "position"]
BALL, RADIUS = np.array([0.5, -0.25, 0]), 0.05  # which only the camera shows
XYZ, RPY, LATENCY = [0.3, 0.1, 1.2], [3.0, 0.1, 0.4], 0.11
POSE = {"cloud.frame": "optical", "cloud.xyz": XYZ, "cloud.rpy": RPY}
PATIENCE = 60  # seconds for what must come


def stamp(seconds):
    return Time(nanoseconds=round(seconds * 1000) * 10**6).to_msg()


def links(q):
    """Points along the arm's two axes."""
    headings = np.stack([np.cos(q.cumsum()), np.sin(q.cumsum()), [0, 0]], 1)
    return np.linspace(0, 0.7, 71)[:, None].clip([0, 0.4], [0.4, 0.7]) @ headings - 0.4 * headings[1]


class Bench:
    """A forward controller, which keeps its last command; a lagging arm; and a user who sends `wanted`."""

    def __init__(self, kind, period=PERIOD, start=(0.0, 0.3)):
        self.kind, self.period, self.space = kind, period, f"/test_{uuid.uuid4().hex}"
        self.q, self.velocity, self.time = np.array(start), np.zeros(2), 1000.0
        self.acting = self.command = self.wanted = self.q * (kind == "position")
        self.lateness = 1, 3  # twentieths of a period that a command takes to reach the drives
        self.silent = self.jammed = self.in_step = False
        self.heard, self.gap, self.report, self.process = 0, np.inf, DiagnosticStatus(), None
        self.random, self.node = np.random.default_rng(0), rclpy.create_node("bench", namespace=self.space)
        self.clock = self.node.create_publisher(Clock, "/clock", 1)
        self.states = self.node.create_publisher(JointState, "joint_states", 1)
        self.user = self.node.create_publisher(Float64MultiArray, "mfcbf_guard/commands", 1)
        self.recovery = self.node.create_client(Trigger, "mfcbf_guard/recover")
        self.node.create_subscription(Float64MultiArray, "commands", self.on_command, 1)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self.on_report, 10)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)

    def on_command(self, message):
        self.command, self.heard = np.array(message.data), self.heard + 1

    def on_report(self, message):
        (self.report,) = message.status

    def move(self):
        arrival = self.random.integers(*self.lateness, endpoint=True)
        for step in range(20):
            self.acting = self.command if step >= arrival else self.acting
            asked = self.acting if self.kind == "velocity" else 12 * (self.acting - self.q)
            self.velocity += self.period / 20 * 40 * (asked - self.velocity)
            self.velocity *= not self.jammed
            self.q = self.q + self.period / 20 * self.velocity
            self.gap = min(self.gap, self.clearance())
        self.time += self.period

    def clearance(self):
        return WALL - 0.03 - np.cumsum([0.4, 0.3] * np.sin(self.q.cumsum())).max()

    def tick(self):
        self.move()
        heard = self.heard
        self.clock.publish(Clock(clock=stamp(self.time)))
        if self.wanted is not None:
            self.user.publish(Float64MultiArray(data=[float(x) for x in self.wanted]))
        if not self.silent:  # In a new order each time, with a joint that is not ours.
            order = self.random.permutation(3)
            columns = [*JOINTS, "finger"], [*self.q, np.nan], [*self.velocity, np.nan]
            name, position, velocity = (np.array(x)[order].tolist() for x in columns)
            state = JointState(name=name, position=position, velocity=velocity)
            state.header.stamp = stamp(self.time)
            self.states.publish(state)
        expected = self.heard and not self.silent
        answered = self.wait(PATIENCE if expected else 0.2, lambda: self.heard > heard)
        if answered and not self.silent and not self.in_step:
            self.wait(0.5)  # for the answers to earlier ticks
        self.in_step = answered and not self.silent

    def wait(self, seconds, until=lambda: False):
        """Take messages for so many seconds of real time, in which the arm's clock stands."""
        end = time.monotonic() + seconds
        while not until() and time.monotonic() < end and self.process.poll() is None:
            self.executor.spin_once(timeout_sec=0.02)
        return until()

    def run(self, seconds):
        for _ in range(round(seconds / self.period)):
            self.tick()

    def run_until(self, done, patience=PATIENCE):
        end = time.monotonic() + patience
        while not done() and time.monotonic() < end and self.process.poll() is None:
            self.tick()
        return done()

    def drive(self, sign, seconds):
        """Turn the shoulder, and keep asking for it."""
        self.wanted = [0.5 * sign, 0] if self.kind == "velocity" else [2.4 * sign, 0.3]
        self.run(seconds)

    def stands(self):
        before = self.q
        self.run(0.4)
        return np.abs(self.q - before).max() < 1e-3

    def says(self, level, *words):
        """Whether the diagnostics do, by their next report. They come from another thread."""

        def said():
            return self.report.level == level and all(word in self.report.message for word in words)

        self.run(0.6)
        return self.wait(10, said)

    def recover(self):
        assert self.recovery.wait_for_service(PATIENCE)
        answer = self.recovery.call_async(Trigger.Request())
        self.wait(PATIENCE, answer.done)
        return answer.result()


class CameraBench(Bench):
    """With a camera that shows, late, the arm, the wall and the ball. `spoil` changes each frame."""

    def __init__(self, kind, spoil=None):
        super().__init__(kind)
        directions = self.random.normal(size=(600, 3))
        self.ball = BALL + RADIUS * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self.path, self.spoil, self.kept = [(self.time, *self.q)], spoil, []
        self.frames = self.node.create_publisher(PointCloud2, "mfcbf_guard/points", 1)
        self.node.create_subscription(PointCloud2, "mfcbf_guard/obstacles", self.kept.append, 10)

    def clearance(self):
        return np.linalg.norm(links(self.q) - BALL, axis=1).min() - RADIUS - 0.03

    def tick(self):
        super().tick()
        self.path.append((self.time, *self.q))
        if len(self.path) % 4 or self.spoil is SILENCE:
            return
        frame, count = self.frame(self.time - LATENCY), len(self.kept)
        self.frames.publish(self.spoil(frame) if self.spoil else frame)
        if not self.spoil:
            self.wait(PATIENCE if self.heard else 0.2, lambda: len(self.kept) > count)

    def frame(self, taken):
        """Organised and big-endian, with holes, padded rows, and fields in an order of their own."""
        times, *joints = np.transpose(self.path)
        axes = links(np.array([np.interp(taken, times, joint) for joint in joints]))
        arm = axes + 0.029 * np.array([[0, 0, 1], [0, 1, 0], [0, -1, 0]])[:, None]
        wall = np.linspace([-0.5, WALL + 0.002, 0], [0.5, WALL + 0.002, 0], 100)
        points = np.vstack([self.ball, *arm, wall, np.full((87, 3), np.nan)])
        layout = {"names": ["z", "x", "y"], "formats": [">f4"] * 3, "offsets": [0, 8, 12], "itemsize": 20}
        rows = np.zeros((25, 41), layout)
        seen = (points - XYZ) @ Rotation.from_euler("xyz", RPY).as_matrix()
        for axis, values in zip("xyz", seen.T, strict=True):
            rows[axis][:, :40] = values.reshape(25, 40)
        frame = PointCloud2(height=25, width=40, point_step=20, row_step=820, is_bigendian=True)
        frame.fields = [
            PointField(name=name, offset=offset, datatype=PointField.FLOAT32, count=1)
            for name, offset in zip(layout["names"], layout["offsets"], strict=True)
        ]
        frame.data, frame.header.frame_id, frame.header.stamp = (
            array("B", rows.tobytes()),
            "optical",
            stamp(taken),
        )
        return frame


SILENCE = object()


def emptied(frame):
    frame.data = array("B", b"\xff" * len(frame.data))  # NaN
    return frame


def delayed(frame):
    frame.header.stamp.sec -= 1
    return frame


def renamed(frame):
    frame.header.frame_id = "other"
    return frame


@pytest.fixture(scope="module", autouse=True)
def _context():
    rclpy.init()
    yield
    rclpy.shutdown()


@contextmanager
def running(bench, ready=None, **parameters):
    """The node, once it is `ready`: by default, once it takes the user's commands."""
    defaults = {"joints": JOINTS, "command": bench.kind, "simulated": True, "use_sim_time": True}
    words = [word for name, value in (defaults | parameters).items() for word in ("-p", f"{name}:={value}")]
    module = [sys.executable, "-m", "mfcbf_jax.integrations.ros2", "--ros-args", "-r", f"__ns:={bench.space}"]
    bench.process = process = subprocess.Popen([*module, *words], stderr=subprocess.PIPE, text=True)

    def obeying():
        return (
            bench.in_step and bench.report.message and not re.search("Waiting|Standing", bench.report.message)
        )

    try:
        bench.run_until(ready or obeying, 900)  # It may have to compile.
        bench.random = np.random.default_rng(0)  # however long that took
        yield process
    finally:
        process.terminate()
        try:
            bench.run_until(lambda: False)
        finally:
            process.kill()
        print(process.communicate()[1])
        bench.node.destroy_node()


@pytest.fixture(scope="module", params=KINDS)
def files(request, tmp_path_factory):
    """A certificate from a log that the node itself recorded."""
    bench, folder = Bench(request.param), tmp_path_factory.mktemp(request.param)
    bench.lateness = 0, 4  # The log covers more than the runs meet.
    with running(bench, logs=folder) as process:
        target = bench.q
        for step in np.random.default_rng(1).uniform(-0.8, 0.8, (30, 2)):
            for velocity in np.repeat([step, -step, 0 * step], 20, axis=0):
                target = target + PERIOD * velocity
                bench.wanted = velocity if bench.kind == "velocity" else target
                bench.tick()
        assert bench.says(DiagnosticStatus.WARN, "NOTHING IS GUARDED")
    assert process.returncode == 0
    log = mf.read_log(*folder.glob("*.csv"))
    mf.save_certificate(mf.learn_certificate(log, mf.Settings(learner=None)), folder / "certificate.json")
    (folder / "scene.yaml").write_text(SCENE)
    return request.param, {"certificate": folder / "certificate.json", "scene": folder / "scene.yaml"}


@pytest.fixture
def guarded(files):
    with running(bench := Bench(files[0]), **files[1]) as process:
        assert process.poll() is None
        yield bench, process


def test_an_arm_that_is_driven_at_a_wall_stays_clear(guarded):
    bench, _ = guarded
    bench.drive(1, 4)
    assert bench.says(DiagnosticStatus.OK, "wall")
    values = {pair.key: pair.value for pair in bench.report.values}
    print(f"The least gap was {1000 * bench.gap:.1f} mm.")
    assert 0 < bench.gap < 0.03
    assert values["status"] == "FILTERED" and "wall" in values["closest"]


def test_silent_or_faulty_commands_end_in_a_stop(guarded):
    bench, _ = guarded
    for instead, words in (
        (None, "No command"),
        ([np.nan, 0], "2 finite numbers"),
        ([1], "2 finite numbers"),
    ):
        bench.drive(-1, 0.5)
        assert bench.velocity[0] < -0.2
        bench.wanted = instead
        bench.run(1.2)
        assert bench.stands() and bench.says(DiagnosticStatus.WARN, words)


def test_silent_states_end_in_a_stop_that_holds_until_recovery(guarded):
    bench, _ = guarded
    bench.drive(1, 0.5)
    bench.silent = True
    bench.run(1)
    assert bench.stands() and bench.gap > 0
    assert bench.says(DiagnosticStatus.ERROR, "stale")
    assert not bench.recover().success
    bench.silent = False
    bench.drive(-1, 0.3)
    assert bench.stands() and bench.recover().success
    bench.run(0.5)
    assert bench.velocity[0] < -0.2


def test_silent_states_end_in_a_stop_by_the_computers_own_clock(files):
    with running(bench := Bench(files[0]), use_sim_time=False, **files[1]):
        bench.drive(-1, 0)
        # On this clock a busy computer stops the arm too.
        assert bench.run_until(lambda: bench.velocity[0] < -0.2 or bench.recover() is None)
        bench.silent = True
        assert bench.run_until(bench.stands) and bench.says(DiagnosticStatus.ERROR, "recover service")


def test_a_jam_ends_in_a_stop_that_holds_until_recovery(guarded):
    bench, _ = guarded
    bench.jammed = True
    bench.drive(-1, 2)
    assert bench.says(DiagnosticStatus.ERROR, "error bound", "recover service")
    bench.jammed = False
    bench.run(0.5)
    assert bench.stands() and bench.recover().success
    bench.run(0.5)
    assert bench.velocity[0] < -0.2


def test_a_stalled_joint_stays_relieved_after_recovery(guarded):
    bench, _ = guarded
    bench.jammed = True
    bench.drive(-1, 2)
    bench.wanted = None
    bench.run(1)
    assert bench.recover().success
    bench.run(1)
    assert bench.command == pytest.approx(bench.q * (bench.kind == "position"), abs=0.005)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_shutdown_ends_in_a_stop(guarded, sent):
    bench, process = guarded
    bench.drive(-1, 0.5)
    assert bench.velocity[0] < -0.2
    process.send_signal(sent)
    bench.run_until(lambda: False)
    bench.run(0.5)
    assert process.returncode == 0 and bench.stands()


@pytest.mark.parametrize(
    ("robot", "parameters", "words"),
    [
        ({"period": 0.05}, {}, "Its rate is 50 Hz, and the robot's 20 Hz"),
        ({"period": 0.028}, {}, "Its rate is 50 Hz, and the robot's 35.71 Hz"),
        ({"start": (1.2, 0.0)}, {}, "The start is not safe"),
        ({}, {"simulated": False}, "learned on a simulation"),
        ({}, {"command": "torque"}, "command: Input should be"),
    ],
)
def test_a_robot_that_is_not_covered_is_sent_nothing(files, robot, parameters, words):
    with running(bench := Bench(files[0], **robot), **files[1], **parameters) as process:
        assert process.poll() == 2 and words in process.stderr.read() and bench.heard == 0


def test_an_arm_stays_clear_of_what_only_the_cloud_shows(files):
    with running(bench := CameraBench(files[0]), **files[1], **POSE):
        bench.drive(-1, 4)
        print(f"The least gap was {1000 * bench.gap:.1f} mm.")
        assert 0 < bench.gap < 0.06 and bench.says(DiagnosticStatus.OK, "point cloud")
    # The arm moves by several paddings while a frame is on its way, and leaves no point behind.
    assert len(bench.kept) > 50 and {frame.width for frame in bench.kept} == {len(bench.ball)}
    kept = np.frombuffer(bench.kept[-1].data, "<f4").reshape(-1, 3)
    np.testing.assert_allclose(Rotation.from_euler("xyz", RPY).apply(kept) + XYZ, bench.ball, atol=1e-5)


def test_nothing_moves_without_a_fresh_cloud(files):
    bench = CameraBench(files[0], spoil=renamed)
    bench.drive(1, 0)
    with running(bench, lambda: "frame_id is 'other'" in bench.report.message, **files[1], **POSE):
        assert bench.says(DiagnosticStatus.WARN, "Waiting", "point cloud") and bench.heard == 0
        bench.spoil = None
        assert bench.run_until(lambda: bench.heard)
        for sign, spoil, words in (
            (1, SILENCE, "s old"),
            (-1, emptied, "it is empty"),
            (1, delayed, "s before the newest joint state"),
            (-1, renamed, "cloud.frame is 'optical'"),
        ):
            bench.drive(sign, 0.4)
            assert sign * bench.velocity[0] > 0.2
            bench.spoil = spoil
            bench.run(1)
            assert bench.stands() and bench.says(DiagnosticStatus.ERROR, "point cloud", words)
            assert not bench.recover().success
            bench.spoil = None
            bench.drive(-sign, 0)
            assert bench.stands() and bench.recover().success


def test_a_cloud_with_no_pose_ends_the_node(files):
    with running(bench := CameraBench(files[0], spoil=SILENCE), **files[1]) as process:
        bench.drive(1, 0.5)
        bench.spoil = renamed
        bench.run_until(lambda: False)
        bench.run(0.5)
        assert process.poll() == 2 and "cloud.frame" in process.stderr.read() and bench.stands()


# No build of tf2 can be installed beside this rclpy. This has the signatures of its Buffer and listener.
TF2 = f"""
from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3

class TransformException(Exception): ...

class TransformListener:
    def __init__(self, buffer, node):
        self.buffer = buffer

class Buffer:
    def lookup_transform(self, target_frame, source_frame, time, timeout):
        if (target_frame, source_frame) != ("base", "optical") or not time.nanoseconds:
            raise TransformException("They are not part of the same tree.")
        shift = Vector3(**dict(zip("xyz", {XYZ})))
        turn = Quaternion(**dict(zip("xyzw", {Rotation.from_euler("xyz", RPY).as_quat().tolist()})))
        return TransformStamped(transform=Transform(translation=shift, rotation=turn))
"""


def test_the_pose_may_come_from_tf2(files, tmp_path, monkeypatch):
    (tmp_path / "tf2_ros.py").write_text(TF2)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    with running(bench := CameraBench(files[0]), **files[1], **{"cloud.scene_frame": "base"}):
        bench.drive(-1, 3)
        assert 0 < bench.gap < 0.06
        bench.spoil = renamed
        bench.run(0.5)
        assert bench.says(DiagnosticStatus.ERROR, "tf2 has no pose of 'other' in 'base'")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"certficate": "a.json"}, "Did you mean certificate"),
        ({"cloud.frmae": "optical"}, "cloud.frmae"),
        ({"cloud.xyz": XYZ}, "Give one of the two"),
        (POSE | {"cloud.scene_frame": "base"}, "Give one of the two"),
        (POSE | {"cloud.xyz": [0.0, 1.0]}, "cloud.xyz"),
        (POSE | {"cloud.padding": 20}, "padding must be"),
        ({"endless": ["wrist"]}, "not among joints"),
    ],
)
def test_wrong_parameters_are_refused_by_name(given, words):
    given = {"joints": JOINTS, "command": "velocity"} | given
    with pytest.raises(mf.InputError, match=words):
        GuardNode(parameter_overrides=[rclpy.Parameter(name, value=value) for name, value in given.items()])


def test_the_pages_parameter_file_is_read_and_then_fixed(tmp_path):
    page = (Path(__file__).parents[2] / "docs/ros2.md").read_text()
    (tmp_path / "guard.yaml").write_text("".join(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)))
    node = GuardNode(
        cli_args=["--ros-args", "--params-file", f"{tmp_path}/guard.yaml", "-p", f"logs:={tmp_path}"]
    )
    try:
        assert node.get_parameter("cloud.frame").value and node.declare_parameter("mine", 1).value == 1
        assert not node.set_parameters([rclpy.Parameter("command", value="position")])[0].successful
    finally:
        node.stop(None)
        node.destroy_node()

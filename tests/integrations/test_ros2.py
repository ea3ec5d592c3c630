"""The node in a process of its own, with real rclpy on both sides: `make test-ros2`."""

import gc
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager

import numpy as np
import pytest

import mfcbf_jax as mf

rclpy = pytest.importorskip("rclpy", reason="make test-ros2 runs these")
if [name for _, name in socket.if_nameindex()] != ["lo"]:
    pytest.skip("ROS 2 is tested only with nothing but loopback: make test-ros2", allow_module_level=True)

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus  # noqa: E402
from rclpy.executors import SingleThreadedExecutor  # noqa: E402
from sensor_msgs.msg import JointState  # noqa: E402
from std_msgs.msg import Float64MultiArray  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

PERIOD, JOINTS, WALL = 0.02, ["shoulder", "elbow"], 0.5
# A planar arm with links of 0.4 and 0.3, and a wall at y = 0.5.
SCENE = f"""
start: [0, 0]
arm: {{dh: {{d: [0, 0], a: [0.4, 0.3], alpha: [0, 0]}}, radius: 0.03, self_collision: false}}
cell:
  wall: {{shape: plane, point: [0, {WALL}, 0], normal: [0, -1, 0]}}
"""
KINDS = ["velocity", "position"]


class Bench:
    """A forward controller, which keeps its last command; a lagging arm; and a user who sends `wanted`."""

    def __init__(self, kind, period=PERIOD, start=(0.0, 0.3)):
        self.kind, self.period, self.space = kind, period, f"/test_{uuid.uuid4().hex}"
        self.q, self.velocity, self.time = np.array(start), np.zeros(2), 1e9
        self.command, self.heard = self.q * (kind == "position"), 0
        self.wanted, self.silent, self.jammed, self.gap, self.report = None, False, False, np.inf, None
        self.random, self.node = np.random.default_rng(0), rclpy.create_node("bench", namespace=self.space)
        self.states = self.node.create_publisher(JointState, "joint_states", 1)
        self.user = self.node.create_publisher(Float64MultiArray, "mfcbf_guard/commands", 1)
        self.recovery = self.node.create_client(Trigger, "mfcbf_guard/recover")
        self.node.create_subscription(Float64MultiArray, "commands", self.on_command, 1)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self.on_report, 10)
        self.node.create_timer(period, self.tick)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)

    def on_command(self, message):
        self.command, self.heard = np.array(message.data), self.heard + 1

    def on_report(self, message):
        (self.report,) = message.status

    def tick(self):
        for _ in range(20):
            asked = self.command if self.kind == "velocity" else 12 * (self.command - self.q)
            self.velocity += self.period / 20 * 40 * (asked - self.velocity)
            self.velocity *= not self.jammed
            self.q = self.q + self.period / 20 * self.velocity
            self.gap = min(self.gap, self.clearance())
        self.time += self.period
        if self.wanted is not None:
            self.user.publish(Float64MultiArray(data=[float(x) for x in self.wanted]))
        if not self.silent:  # In a new order each time, with a joint that is not ours.
            order = self.random.permutation(3)
            columns = [*JOINTS, "finger"], [*self.q, np.nan], [*self.velocity, np.nan]
            name, position, velocity = (np.array(x)[order].tolist() for x in columns)
            state = JointState(name=name, position=position, velocity=velocity)
            state.header.stamp.sec, state.header.stamp.nanosec = int(self.time), int(self.time % 1 * 1e9)
            self.states.publish(state)

    def clearance(self):
        return WALL - 0.03 - np.cumsum([0.4, 0.3] * np.sin(self.q.cumsum())).max()

    def spin(self, seconds, until=lambda: False):
        end = time.monotonic() + seconds
        while time.monotonic() < end and not until():
            self.executor.spin_once(timeout_sec=0.02)

    def drive(self, sign, seconds):
        """Turn the shoulder, and keep asking for it."""
        self.wanted = [0.5 * sign, 0] if self.kind == "velocity" else [3 * sign, 0.3]
        self.spin(seconds)

    def stands(self):
        before = self.q
        self.spin(0.4)
        return np.abs(self.q - before).max() < 1e-3

    def recover(self):
        answer = self.recovery.call_async(Trigger.Request())
        self.spin(5, answer.done)
        return answer.result()


@pytest.fixture(scope="module", autouse=True)
def _context():
    rclpy.init()
    yield
    rclpy.shutdown()


@contextmanager
def running(bench, **parameters):
    parameters = {"joints": JOINTS, "command": bench.kind, "simulated": True} | parameters
    words = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
    module = [sys.executable, "-m", "mfcbf_jax.integrations.ros2", "--ros-args", "-r", f"__ns:={bench.space}"]
    gc.freeze()  # A full collection of what learning loaded would silence the arm for longer than hold.
    process = subprocess.Popen([*module, *words], stderr=subprocess.PIPE, text=True)
    try:
        bench.spin(300, lambda: bench.heard > 25 or process.poll() is not None)
        yield process
    finally:
        process.terminate()
        bench.spin(10, lambda: process.poll() is not None)
        process.kill()
        print(process.communicate()[1])
        bench.node.destroy_node()


@pytest.fixture(scope="module", params=KINDS)
def files(request, tmp_path_factory):
    """A certificate from a log that the node itself recorded."""
    bench, folder = Bench(request.param), tmp_path_factory.mktemp(request.param)
    with running(bench, logs=folder) as process:
        target = bench.q
        for step in np.random.default_rng(1).uniform(-0.8, 0.8, (30, 2)):
            for velocity in np.repeat([step, -step, 0 * step], 20, axis=0):
                target, now = target + PERIOD * velocity, bench.time
                bench.wanted = velocity if bench.kind == "velocity" else target
                bench.spin(1, lambda now=now: bench.time > now)
        assert "NOTHING IS GUARDED" in bench.report.message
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
    values = {pair.key: pair.value for pair in bench.report.values}
    print(f"The least gap was {1000 * bench.gap:.1f} mm.")
    assert 0 < bench.gap < 0.03
    assert values["status"] == "FILTERED" and "wall" in values["closest"] and "wall" in bench.report.message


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
        bench.spin(1.2)
        assert (
            bench.stands() and bench.report.level == DiagnosticStatus.WARN and words in bench.report.message
        )


def test_silent_states_end_in_a_stop_that_holds_until_recovery(guarded):
    bench, _ = guarded
    bench.drive(1, 0.5)
    bench.silent = True
    bench.spin(1)
    assert bench.stands() and bench.gap > 0
    assert bench.report.level == DiagnosticStatus.ERROR and "stale" in bench.report.message
    assert not bench.recover().success
    bench.silent = False
    bench.drive(-1, 0.3)
    assert bench.stands() and bench.recover().success
    bench.spin(0.5)
    assert bench.velocity[0] < -0.2


def test_a_jam_ends_in_a_stop_that_holds_until_recovery(guarded):
    bench, _ = guarded
    bench.jammed = True
    bench.drive(-1, 2)
    assert "error bound" in bench.report.message and "recover service" in bench.report.message
    bench.jammed = False
    bench.spin(0.5)
    assert bench.stands() and bench.recover().success
    bench.spin(0.5)
    assert bench.velocity[0] < -0.2


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_shutdown_ends_in_a_stop(guarded, sent):
    bench, process = guarded
    bench.drive(-1, 0.5)
    assert bench.velocity[0] < -0.2
    process.send_signal(sent)
    bench.spin(10, lambda: process.poll() is not None)
    bench.spin(0.5)
    assert process.returncode == 0 and bench.stands()


@pytest.mark.parametrize(
    ("robot", "parameters", "words"),
    [
        ({"period": 0.05}, {}, "Its rate is 50 Hz, and the robot's 20 Hz"),
        ({"start": (1.2, 0.0)}, {}, "The start is not safe"),
        ({}, {"simulated": False}, "learned on a simulation"),
        ({}, {"command": "torque"}, "command: Input should be"),
    ],
)
def test_a_robot_that_is_not_covered_is_sent_nothing(files, robot, parameters, words):
    with running(bench := Bench(files[0], **robot), **files[1], **parameters) as process:
        assert process.poll() == 2 and words in process.stderr.read() and bench.heard == 0

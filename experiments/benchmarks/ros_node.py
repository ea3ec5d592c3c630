"""The ROS 2 node's latency and rate, beside a node that only forwards: `make bench-ros2`.

A simulated UR5e publishes its state, and waits for the answer before its next tick.
"""

import gc
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import Float64MultiArray, Header

import mfcbf_jax as mf
from mfcbf_jax.integrations.ros2._messages import cloud_message

RATES, SECONDS, LAG = (125, 500), 10, 0.05
POINTS, FRAMES = 320 * 240, 15  # in each frame, and in a second
CLOUD = {"cloud.frame": "base", "cloud.reliable": True}
JOINTS, START = [f"joint_{k}" for k in range(6)], [0.9, -1.4, 1.7, -1.87, -1.57, 0]
SCENE = f"""
start: {START}
arm: {{model: ur5e}}
cell:
  table: {{shape: plane, point: [0, 0, 0], normal: [0, 0, 1]}}
"""


def forward() -> None:
    """Answer each state with the last command."""
    node, latest = rclpy.create_node("mfcbf_guard"), [Float64MultiArray(data=[0.0] * 6)]
    commands = node.create_publisher(Float64MultiArray, "commands", 1)
    qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(
        Float64MultiArray, "~/commands", lambda message: latest.__setitem__(0, message), qos
    )
    node.create_subscription(JointState, "joint_states", lambda _: commands.publish(latest[0]), qos)
    rclpy.spin(node)


def camera() -> None:
    """Half of the points show the table, and half a noisy wall beside the arm."""
    node, random = rclpy.create_node("camera"), np.random.default_rng(0)
    frames = node.create_publisher(PointCloud2, "mfcbf_guard/points", 1)
    corners = ([-1, -0.8, -0.005], [1, 1, 0]), ([-1, -0.805, 0], [1, -0.8, 1])
    while True:
        header = Header(frame_id="base")
        header.stamp.sec, header.stamp.nanosec = divmod(time.perf_counter_ns(), 10**9)
        points = np.vstack([random.uniform(low, high, (POINTS // 2, 3)) for low, high in corners])
        frames.publish(cloud_message(points, header))
        time.sleep(-time.perf_counter() % (1 / FRAMES))


class Arm:
    """A first-order lag, in real time. A command acts from its state's stamp, as in the certificate's log."""

    def __init__(self) -> None:
        self.q, self.velocity, self.command = np.array(START), np.zeros(6), np.zeros(6)
        self.time, self.answered = time.perf_counter(), 0.0

    def advance(self) -> None:
        seconds = time.perf_counter() - self.time
        change = (self.command - self.velocity) * -np.expm1(-seconds / LAG)
        self.q, self.velocity = self.q + seconds * self.command - LAG * change, self.velocity + change
        self.time += seconds

    def on_command(self, message: Float64MultiArray) -> None:
        self.command, self.answered = np.array(message.data), time.perf_counter()


def round_trips(node_process: subprocess.Popen, rate: int) -> tuple[np.ndarray, float]:
    """The seconds from each state to a command, and the answers in a second, as the arm meets the table."""
    node, executor, arm = rclpy.create_node("arm"), SingleThreadedExecutor(), Arm()
    executor.add_node(node)
    states = node.create_publisher(JointState, "joint_states", 1)
    user = node.create_publisher(Float64MultiArray, "mfcbf_guard/commands", 1)
    node.create_subscription(Float64MultiArray, "commands", arm.on_command, 1)
    gc.freeze()  # a full collection of what JAX has loaded would take many ticks
    trips, ends, due = [], list[float](), arm.time
    while not ends or arm.time < ends[0] + SECONDS:
        if node_process.poll() is not None:
            sys.exit("The node ended early.")
        arm.advance()
        if not ends:  # It stands, and its stamps keep to the rate while the node checks that.
            arm.time = due
        state = JointState(name=JOINTS, position=arm.q.tolist())
        state.header.stamp.sec, state.header.stamp.nanosec = divmod(int(arm.time * 1e9), 10**9)
        sent, due = time.perf_counter(), max(due + 1 / rate, arm.time + 0.5 / rate)
        states.publish(state)
        while arm.answered < sent and (left := (sent + 1 if ends else due) - time.perf_counter()) > 0:
            executor.spin_once(timeout_sec=left)
        if arm.answered > sent:
            ends.append(arm.answered)
            trips.append(arm.answered - sent)
        user.publish(Float64MultiArray(data=[0.3 * np.sin(sent), 0.4, 0.0, 0.0, 0.0, 0.0]))
        while (left := due - time.perf_counter()) > 0:
            executor.spin_once(timeout_sec=left)
    node.destroy_node()
    return np.array(trips), (len(ends) - 1) / (ends[-1] - ends[0])


def guard_command(folder: Path, rate: int) -> list[str]:
    log = mf.record_plant(mf.velocity_plant(6, lag=LAG, period=1 / rate), np.zeros(6))
    mf.save_certificate(mf.learn_certificate(log, mf.Settings(learner=None)), folder / f"{rate}.json")
    (folder / "scene.yaml").write_text(SCENE)
    files = {"certificate": folder / f"{rate}.json", "scene": folder / "scene.yaml"}
    parameters = {"joints": JOINTS, "command": "velocity", "simulated": True, **files}
    return ["-m", "mfcbf_jax.integrations.ros2", "--ros-args", *as_flags(parameters)]


def as_flags(parameters: dict) -> list[str]:
    return [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]


@contextmanager
def python(words: list[str]) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([sys.executable, *words]) as process:
        try:
            yield process
        finally:
            process.kill()


def main() -> None:
    print("| Rate | Node | Median | p99 | Rate held |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for rate in RATES:
            guards = guard_command(Path(folder), rate)
            for name, commands in {
                "forwards": [["-m", __spec__.name, "forward"]],
                "guards": [guards],
                "guards, with a cloud": [guards + as_flags(CLOUD), ["-m", __spec__.name, "camera"]],
            }.items():
                with ExitStack() as stack:
                    processes = [stack.enter_context(python(words)) for words in commands]
                    trips, held = round_trips(processes[0], rate)
                median, p99 = 1000 * np.percentile(trips, [50, 99])
                print(f"| {rate} Hz | {name} | {median:.2f} ms | {p99:.2f} ms | {held:.0f} Hz |", flush=True)


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Its commands could reach a real robot, so it runs only with loopback: make bench-ros2")
    rclpy.init(args=[])
    {"": main, "forward": forward, "camera": camera}["".join(sys.argv[1:])]()

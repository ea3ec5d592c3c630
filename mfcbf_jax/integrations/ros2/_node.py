"""Each joint state is answered with one guarded command."""

import gc
import math
import signal
import sys
import threading
import time
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import JointState, PointCloud2
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.errors import InputError, MfcbfError
from mfcbf_jax.guard._explanation import _AGAIN
from mfcbf_jax.integrations._session import COMPILING, Session
from mfcbf_jax.integrations.ros2._camera import Camera, cloud_of
from mfcbf_jax.integrations.ros2._diagnostics import Diagnostics
from mfcbf_jax.integrations.ros2._messages import state_of
from mfcbf_jax.integrations.ros2._parameters import Parameters, parameters_of
from mfcbf_jax.robot.guarded import check_start
from mfcbf_jax.robot.interface import State

_REMEDY = "Record this robot through this node, with logs and no certificate, and learn from that log."
_LATEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)  # matches either kind of publisher
_OVERDUE = 1.5  # periods without a state, after which the timer ticks in its place
_REPORT = 0.5  # seconds between diagnostics, unless the level changes
_LONGEST_STOP = 5.0  # seconds
_LINGER = 0.2  # seconds for which the last command is repeated, so that it arrives
_SWITCH = 0.0005  # seconds for which another thread may keep a tick waiting for the interpreter
_RECOVER = "Call the recover service to go on."


class GuardNode(Node):
    """Takes `joint_states`, `~/commands` and `~/points`; gives `commands`, `/diagnostics` and `~/recover`.

    Spin it in one thread, and call `stop` before destroying it. The keywords are those of rclpy's `Node`.
    """

    def __init__(self, **node_options: Any) -> None:
        super().__init__(
            "mfcbf_guard", **node_options | {"automatically_declare_parameters_from_overrides": True}
        )
        given = {name: parameter.value for name, parameter in self.get_parameters_by_prefix("").items()}
        self.add_on_set_parameters_callback(_unless_read_once)
        self._settings = settings = parameters_of(given)
        cloud = settings.cloud if settings.certificate else None
        if settings.certificate:
            self.get_logger().info(COMPILING)
        self._session = Session(
            settings.joints,
            settings.command,
            settings.certificate,
            settings.scene,
            settings.logs,
            warn=self.get_logger().warning,
            remedy=_REMEDY,
            simulated=settings.simulated,
            rate=settings.rate,
            cloud=cloud_of(np.zeros((0, 3)), 0.0, cloud, allow_empty=True) if cloud else None,
            **settings.guard_options(),
        )
        self._camera = Camera(self, cloud, self._session) if cloud else None
        self._state: State | None = None  # that of the last tick
        self._wanted, self._sent = np.zeros(len(settings.joints)), np.zeros(len(settings.joints))
        self._standstill: np.ndarray | None = None  # what is asked for in place of the user's commands
        self._heard = self._ticked = self._reported = -math.inf  # by `_now`
        self._halt = ""  # why the user's commands are ignored
        self._bad_state = self._bad_command = ""  # why the last message was
        self._level: bytes | None = None
        self._stopping = False
        # A steady clock cannot be set back, but a simulation that runs slowly must not look stale.
        simulated_time = self.get_parameter("use_sim_time").value
        self._timing = self.get_clock() if simulated_time else Clock(clock_type=ClockType.STEADY_TIME)
        self._commands = self.create_publisher(Float64MultiArray, "commands", 1)
        self._diagnostics = Diagnostics(self)
        self.create_subscription(JointState, "joint_states", self._on_state, _LATEST)
        self.create_subscription(Float64MultiArray, "~/commands", self._on_command, _LATEST)
        if self._camera:
            qos = 1 if cloud and cloud.reliable else _LATEST
            self.create_subscription(PointCloud2, "~/points", self._camera.on_frame, qos)
        elif self._session.guard:
            self.create_subscription(PointCloud2, "~/points", self._on_unexpected_frame, _LATEST, raw=True)
        self.create_service(Trigger, "~/recover", self._on_recover)
        self.create_timer(self._session.period or settings.timeout / 4, self._on_timer, clock=self._timing)

    def stop(self, executor: Any) -> None:
        """Spin `executor` until the robot has been braked, and close the log."""
        self._halt, self._stopping = "The node is shutting down.", True
        try:
            end, at_rest = time.monotonic() + _LONGEST_STOP, time.monotonic()
            while self._state and time.monotonic() < min(end, at_rest + _LINGER):
                before = self._sent
                executor.spin_once(timeout_sec=0.01)
                if (self._sent != (before if self._takes_positions else 0)).any():
                    at_rest = time.monotonic()
        finally:
            if self._state and not self._takes_positions:  # The controller keeps the last command for ever.
                self._send(np.zeros_like(self._sent))
            self._diagnostics.close()
            if self._camera:
                self._camera.close()
            self._session.close()

    @property
    def _takes_positions(self) -> bool:
        return self._settings.command == "position"

    @property
    def _cell(self) -> ArmClearance | None:
        return self._camera.cell if self._camera else None

    def _now(self) -> float:
        return self._timing.now().nanoseconds / 1e9

    def _since(self, moment: float) -> float:
        return abs(self._now() - moment)  # A simulation's clock may have been set back.

    def _on_command(self, message: Float64MultiArray) -> None:
        wanted, count = np.array(message.data, float), len(self._settings.joints)
        if len(wanted) == count and np.isfinite(wanted).all():
            self._wanted, self._heard, self._bad_command = wanted, self._now(), ""
        else:
            self._heard = -math.inf
            self._bad_command = f"A command must be {count} finite numbers, not {wanted.tolist()!s:.200}."

    def _on_unexpected_frame(self, _: bytes) -> None:
        if not self._stopping:
            raise InputError(
                "A point cloud came, but the camera's pose is not known, so nothing in it would be guarded. "
                "Give cloud.frame or cloud.scene_frame."
            )

    def _on_state(self, message: JointState) -> None:
        try:
            state = state_of(message, self._settings.joints)
        except InputError as error:  # Other parts of a robot may share the topic.
            self._bad_state = str(error)
            return
        self._bad_state = ""
        if self._camera:
            self._camera.on_state(state)
        if not self._session.due(state.time) or not (self._state or self._start(state)):
            return
        self._state, self._ticked = state, self._now()
        self._tick(state)
        self._session.record(state.time, self._sent, state.q)

    def _start(self, state: State) -> bool:
        """False while a fresh frame is lacking. Raises `InputError` if the start is not safe."""
        self._sent, cell = state.q * self._takes_positions, self._cell
        if self._camera and cell is None:
            return False
        if guard := self._session.guard:
            self._session.command(state.time, state.q, self._sent, state.velocity, cell)
            guard.reset()
            info = self._session.info
            assert info is not None
            if info.status == Status.STALE:
                return False
            check_start(info, info.closest if info.h_min < 0 else None)
        return True

    def _on_timer(self) -> None:
        silence = self._since(self._ticked)
        if self._state and self._session.guard and silence > _OVERDUE * self._session.period:
            self._tick(self._state)  # The guard sees a clock that stands still, and brakes.
        elif self._state and not self._session.guard and silence > self._settings.timeout:
            self._halt = self._halt or "The robot's state is stale."
            self._tick(self._state)
        if not self._stopping:
            self._report()

    def _tick(self, state: State) -> None:
        if not self._halt and self._since(self._heard) <= self._settings.timeout:
            self._standstill = None
        elif self._standstill is None:
            self._standstill = self._sent * self._takes_positions
        wanted = self._wanted if self._standstill is None else self._standstill
        self._send(self._session.command(state.time, state.q, wanted, cell=self._cell))
        info = self._session.info
        if info and info.status in (Status.STALE, Status.OFF_TRACK) and not self._halt:
            self._halt = info.reason.removesuffix(_AGAIN).strip()

    def _send(self, command: np.ndarray) -> None:
        self._sent = command
        self._commands.publish(Float64MultiArray(data=command.tolist()))

    def _on_recover(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        guard, info = self._session.guard, self._session.info
        if self._stopping or self._since(self._ticked) > self._settings.timeout:
            response.message = self._halt if self._stopping else "No joint state is arriving."
        elif info and info.status == Status.STALE:
            response.message = _joined(info.reason, self._bad_input)
        elif self._halt and guard and not guard.recover():
            response.message = "The robot is still being stopped. Call again in a moment."
        else:
            if self._halt:  # A stalled joint's target has been taken back, and must not press again.
                self._standstill = None
            self._halt, response.success = "", True
        return response

    @property
    def _bad_input(self) -> str:
        return _joined(self._bad_state, self._camera.problem if self._camera else "")

    def _condition(self) -> tuple[bytes, str]:
        """The diagnostic level, and its words unless they are the guard's."""
        info = self._session.info
        if self._state is None:
            awaited = "stamped joint states" + " and a point cloud" * bool(self._camera)
            return DiagnosticStatus.WARN, _joined(
                f"Waiting for {awaited}.", info.reason if info else "", self._bad_input
            )
        if self._halt:
            return DiagnosticStatus.ERROR, _joined(self._halt, self._bad_input, _RECOVER)
        if info and (info.status > Status.FILTERED or info.h_min < 0):
            return DiagnosticStatus.ERROR, ""
        if self._standstill is not None:
            silent = f"No command has come for {self._settings.timeout:g} s."
            return DiagnosticStatus.WARN, f"Standing still. {self._bad_command or silent}"
        if self._camera and (problem := self._camera.problem):
            return DiagnosticStatus.WARN, problem
        return (
            (DiagnosticStatus.OK, "") if info else (DiagnosticStatus.WARN, "Recording. NOTHING IS GUARDED.")
        )

    def _report(self) -> None:
        (level, message), info = self._condition(), self._session.info
        if level == self._level and self._since(self._reported) < _REPORT:
            return
        self._level, self._reported = level, self._now()
        self._diagnostics.give(level, message, info)


def _unless_read_once(changed: list[rclpy.Parameter]) -> SetParametersResult:
    if {x.name.partition(".")[0] for x in changed} & {*Parameters.model_fields, "use_sim_time"}:
        return SetParametersResult(successful=False, reason="It is read once. Start the node again.")
    return SetParametersResult(successful=True)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def main(args: list[str] | None = None) -> int:
    """Run the node until a signal comes, stop the robot, and return the exit code."""
    # rclpy's own handlers would end the context first, and no stop could then be published.
    rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node, executor, ended = GuardNode(), SingleThreadedExecutor(), threading.Event()
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda *_: ended.set())
        executor.add_node(node)
        sys.setswitchinterval(_SWITCH)
        gc.freeze()  # a full collection of what JAX has loaded would take many ticks
        try:
            while not ended.is_set():
                executor.spin_once(timeout_sec=0.1)
        finally:
            node.stop(executor)
            node.destroy_node()
    except MfcbfError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    finally:
        rclpy.try_shutdown()
    return 0

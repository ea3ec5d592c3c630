"""A robot in a framework's real-time loop: the checks of a guarded run, the guard, and the log."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.arms.shapes import Shape
from mfcbf_jax.barriers.joint_space import Barrier, joint_limits
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.certificate_file import load_certificate
from mfcbf_jax.errors import InputError, RobotFault
from mfcbf_jax.guard._explanation import ExplainedInfo
from mfcbf_jax.guard.compiled import Guard, make_guard
from mfcbf_jax.integrations._host import HostedLoop
from mfcbf_jax.robot.coverage import certified_speed, check_coverage, hold_for, longest_tick
from mfcbf_jax.robot.interface import JointBox, Joints
from mfcbf_jax.robot.recorder import Recorder
from mfcbf_jax.scenes.parser import parse_scenario
from mfcbf_jax.scenes.scenario import Scenario

COMPILING = "Making the guard. The first time, that may take a minute."
_TIMED_TICKS, _TIMED_SECONDS = 10, 0.3  # the least over which the loop's rate is measured
_ON_TIME = 0.25  # of a period, either way
_DRIFT = 0.98  # of a period: a loop that is slightly quick loses no tick


class Session:
    """With a certificate and a scene it guards. With neither it only records.

    Args:
        names: The joints, in the order of the scene and of the log.
        command: "velocity" or "position": what the robot takes.
        certificate: Its file.
        scene: Likewise.
        logs: A folder, which gets one new log of what was sent.
        warn: Takes each doubt.
        remedy: How to record this robot, for when the certificate does not cover it.
        simulated: Whether the robot is.
        rate: The most ticks in a second while it only records. A certificate gives its own.
        travel: The robot's own joint limits, which hold beside the scene's.
        cloud: Stands for a camera's frames. `cell.with_cloud` takes each, and `command` the result.
        options: For `make_guard`.
    """

    def __init__(
        self,
        names: Sequence[str],
        command: str,
        certificate: str | Path | None,
        scene: str | Path | None,
        logs: str | Path | None,
        *,
        warn: Callable[[str], Any],
        remedy: str,
        simulated: bool = False,
        rate: float | None = None,
        travel: JointBox | None = None,
        cloud: PointCloud | None = None,
        **options: Any,
    ) -> None:
        if (certificate is None) != (scene is None):
            raise InputError(
                "The guard needs both a certificate and a scene. With neither, this only records."
            )
        if certificate is None and logs is None:
            raise InputError("Give a certificate and a scene to guard the robot, or logs to record it.")
        if rate is not None and not 0 < rate < math.inf:
            raise InputError(f"rate must be a positive number of ticks in a second, not {rate}.")
        self.guard: Guard | None = None
        self.cell: ArmClearance | None = None  # the arm among the scene's obstacles and `cloud`
        self.shapes: list[Shape] = []  # the scene's, which need no camera
        self._others: list[Barrier] = []  # than `cell`
        self.info: ExplainedInfo | None = None  # of the last tick
        self._certificate = None if certificate is None else load_certificate(Path(certificate).expanduser())
        if self._certificate and rate is None:
            rate = self._certificate.data.rate_hz
        self.period = 1 / rate if rate else 0.0
        self._loop: Any = HostedLoop(len(names), self.period, command, remedy, simulated)
        self._warn, self._due, self._last = warn, -math.inf, -math.inf
        self._timed: list[float] | None = None  # the first ticks' times, until the rate has been checked
        if self._certificate and scene is not None:
            self.guard = self._make_guard(self._certificate, read_scene(scene, names, travel), cloud, options)
            self._timed = []
        else:
            warn("NOTHING IS GUARDED: there is no certificate, so the commands are only recorded.")
        self._closing = ExitStack()
        self.log = None if logs is None else _new_log(Path(logs).expanduser())
        self._recorder = self.log and self._closing.enter_context(
            Recorder(self.log, len(names), command, simulated=simulated or None)
        )

    def due(self, time: float) -> bool:
        """Whether a call at `time` is a tick. Raises `InputError` if the first ticks come too seldom.

        Calls that come faster than the certified rate are thinned to it, and the first are only timed.
        """
        if self._last <= time < self._due - _ON_TIME * self.period or time == self._last:
            return False
        on_schedule = self._due if time > self._last else time
        self._due, self._last = max(on_schedule + _DRIFT * self.period, time + self.period / 2), time
        if self._timed is not None:
            self._timed.append(time)
            if len(self._timed) > _TIMED_TICKS and abs(time - self._timed[0]) >= _TIMED_SECONDS:
                self._check_rate(np.diff(self._timed))
                self._timed = None
        return self._timed is None

    def command(
        self,
        time: float,
        q: Joints,
        wanted: Joints,
        velocity: Joints | None = None,
        cell: ArmClearance | None = None,
    ) -> Joints:
        """What the robot must now be sent."""
        if self.guard is None:
            return wanted
        barriers = None if cell is None else [*self._others, cell]
        command, self.info = self.guard(q, wanted, barriers, velocity=velocity, time=time)
        return command

    def record(self, time: float, sent: Joints, q: Joints) -> None:
        """A log that fails is given up, and `close` raises. An error now would end the guarding too."""
        try:
            if self._recorder:
                self._recorder.add(time, sent, q)
        except RobotFault as error:
            self._recorder = None
            self._warn(f"{error} The robot goes on without it.")

    def close(self) -> None:
        self._closing.close()

    def _make_guard(
        self, certificate: Certificate, scene: Scenario, cloud: PointCloud | None, options: dict[str, Any]
    ) -> Guard:
        if certificate.response is None:
            raise InputError("This certificate has no response: learn again from its log.")
        joints = list(range(self._loop.joints))
        if acceleration := certificate.data.acceleration:  # No framework tells the drive's setting.
            self._warn(
                f"The certificate's acceleration setting is {acceleration:g}. Be sure that it still holds."
            )
            self._loop = self._loop._replace(acceleration=acceleration)
        for doubt in (*check_coverage(certificate, self._loop, joints), *scene.warnings):
            self._warn(doubt)
        speed = certified_speed(certificate, joints)
        if scene.max_speed is not None:
            speed = np.minimum(speed, scene.max_speed)
        options.setdefault("hold", hold_for(self._loop))
        barriers, self.shapes = scene.barriers(), [group.shapes for group in scene.cell]
        if cloud is not None:
            self._others, self.cell = with_camera(scene, cloud)
            barriers = [*self._others, self.cell]
        guard = make_guard(certificate, barriers, joints=joints, max_speed=speed, **options)
        assert isinstance(guard, Guard)
        return guard

    def _check_rate(self, ticks: np.ndarray) -> None:
        """A busy computer makes some ticks late, as `run` allows. A slower loop makes nearly all late."""
        assert self._certificate is not None
        quick, tick = np.quantile(ticks, [0.25, 0.5]).tolist()
        if tick > longest_tick(self._certificate, self.period) or quick > (1 + _ON_TIME) * self.period:
            check_coverage(self._certificate, self._loop._replace(period=tick), range(self._loop.joints))


def read_scene(path: str | Path, names: Sequence[str], travel: JointBox | None = None) -> Scenario:
    """The scene in a file, which must be for these joints in this order, with its limits within `travel`."""
    # The command line's reader, so that a file means here what it means to `mfcbf simulate`.
    from mfcbf_jax.experiments.cli._scene_file import scene_settings

    file = Path(path).expanduser()
    scene = parse_scenario(scene_settings(file), file.parent, task=False)
    if len(scene.start) != len(names) or scene.joints not in (None, tuple(range(len(names)))):
        raise InputError(f"The scene {path} must have these {len(names)} joints: {', '.join(names)}.")
    own = scene.arm.joint_names if scene.arm else ()
    if any(name in own and own.index(name) != place for place, name in enumerate(names)):
        raise InputError(
            f"The joints must come in the arm's order, {', '.join(own)}; not {', '.join(names)}."
        )
    if scene.moving:
        raise InputError(f"An obstacle in {path} has a velocity, but nothing here says when it sets out.")
    boxes = [box for box in (scene.limits, travel) if box is not None]
    if not boxes:
        return scene
    lower, upper = np.max([box.lower for box in boxes], 0), np.min([box.upper for box in boxes], 0)
    return replace(scene, limits=joint_limits(lower, upper, name=list(names)))


def with_camera(scene: Scenario, cloud: PointCloud) -> tuple[list[Barrier], ArmClearance]:
    """The scene's other barriers, and the one that also keeps the arm from `cloud`."""
    if scene.body is None or not scene.body.checked:
        raise InputError("A point cloud needs a scene with an arm, whose links are kept clear of it.")
    barriers = scene.barriers()
    cell: Any = barriers.pop(-len(scene.clearances(0.0)))  # The first of them exempts no link.
    return barriers, replace(cell, clouds=(*cell.clouds, cloud))


def _new_log(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder} for logs: {error.strerror}.") from None
    return folder / f"{datetime.now():%Y%m%d-%H%M%S-%f}.csv"

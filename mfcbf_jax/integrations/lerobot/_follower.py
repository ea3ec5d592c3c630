"""A LeRobot robot that sends each action through the guard."""

import logging
import math
import time
from typing import Any

from lerobot.robots import Robot, RobotConfig, make_robot_from_config

from mfcbf_jax.cbf._status import Status
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard._explanation import _AGAIN, ExplainedInfo
from mfcbf_jax.integrations._session import COMPILING, Session
from mfcbf_jax.integrations.lerobot._angles import Angles, arms_of
from mfcbf_jax.integrations.lerobot._config import GuardOptions, plain_config

logger = logging.getLogger(__name__)
_REMEDY = "Run at the certificate's fps. Or record this robot with no certificate, and learn from that log."


class GuardedFollower(Robot):
    """A follower behind the guard, which also logs what was really sent.

    Args:
        config: That of a `guarded_` robot type, or of any follower.
        options: In place of `config.guard`.
    """

    config_class, name = RobotConfig, "guarded_follower"

    def __init__(self, config: RobotConfig, options: GuardOptions | None = None) -> None:
        # Robot.__init__ would load a calibration of its own. What is not set here is the follower's.
        self.follower = make_robot_from_config(plain_config(config))
        self.options = options or getattr(config, "guard", GuardOptions())
        self.name = self.follower.name  # so that data sets and policies fit with and without the guard
        self._session: Session | None = None
        self._sent: dict[str, Any] = {}
        self._status: Status | None = None
        arms = arms_of(self.follower).values()
        if self.options.certificate and any(getattr(x.config, "max_relative_target", None) for x in arms):
            raise InputError("max_relative_target would change what the guard sends, so leave it unset.")

    def __getattr__(self, name: str) -> Any:
        if name == "follower":
            raise AttributeError(name)
        return getattr(self.follower, name)

    @property
    def info(self) -> ExplainedInfo | None:
        """The guard's word on the last action."""
        return self._session.info if self._session else None

    @property
    def observation_features(self) -> dict:
        return self.follower.observation_features

    @property
    def action_features(self) -> dict:
        return self.follower.action_features

    @property
    def is_connected(self) -> bool:
        return self.follower.is_connected

    @property
    def is_calibrated(self) -> bool:
        return self.follower.is_calibrated

    def calibrate(self) -> None:
        self.follower.calibrate()

    def configure(self) -> None:
        self.follower.configure()

    def get_observation(self) -> dict[str, Any]:
        return self.follower.get_observation()

    def connect(self, calibrate: bool = True) -> None:
        self.follower.connect(calibrate)  # first, since it may calibrate anew
        try:
            self._begin()
        except BaseException:
            self.follower.disconnect()
            raise

    def send_action(self, action: dict[str, Any]) -> dict[str, Any]:
        """Send the guard's action in place of `action`, and return what stands at the motors."""
        if (session := self._session) is None:
            raise InputError("Connect the robot before sending it an action.")
        wanted = self._angles.of(action)
        if not session.due(time.perf_counter()):
            return self._sent or {
                key: value for key, value in self.get_observation().items() if key in action
            }
        q, now = self._angles.read(), time.perf_counter()
        target = session.command(now, q, wanted)
        self._sent = self.follower.send_action(
            action | self._angles.action(target) if session.guard else action
        )
        session.record(now, self._angles.of(self._sent), q)
        if session.info:
            self._report(session.info)
        return self._sent

    def disconnect(self) -> None:
        session, self._session = self._session, None
        try:
            self.follower.disconnect()
        finally:
            if session:
                session.close()
                logger.info("What was sent is in %s", session.log)

    def _begin(self) -> None:
        options, self._angles = self.options, Angles(self.follower, self.options)
        self._sent, self._status = {}, None
        if options.certificate:
            logger.info(COMPILING)
        self._session = Session(
            self._angles.names,
            "position",
            options.certificate,
            options.scene,
            options.logs,
            warn=logger.warning,
            remedy=_REMEDY,
            simulated=options.simulated,
            travel=self._angles.travel,
            contact=options.contact,
            lead=None if options.lead is None else math.radians(options.lead),
        )

    def _report(self, info: ExplainedInfo) -> None:
        """Say what is wrong, and raise nothing: LeRobot would cut the torque, and the arm would fall."""
        if self._status is None and info.h_min < 0:
            logger.warning(
                "The arm starts inside a boundary (%s, h = %.3f), and may only leave. Unless it is folded "
                "or resting there, stop, and check the scene, the signs and the offsets.",
                info.closest,
                info.h_min,
            )
        if info.status != self._status and info.status > Status.FILTERED:
            logger.error(
                "%s: %s", info.status, info.reason.replace(_AGAIN, "It stands until it is reconnected.")
            )
        self._status = info.status

"""What keeps a rehearsal within its workspace, and gives it the checks of a guarded run."""

from collections.abc import Sequence

import numpy as np

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.robot.commissioning.workspace import Workspace
from mfcbf_jax.robot.coverage import takes_guard
from mfcbf_jax.robot.drive import move_to
from mfcbf_jax.robot.guarded import GuardedRun
from mfcbf_jax.robot.interface import JointBox, Joints, Robot, State

_SAMPLES = 2000  # poses of a box
_WAYPOINTS = 0.1  # radians apart
_HELD_BACK = (
    0.25  # of the top speed: a command that differs so much from the wanted one, for longer than a ramp
)


class Supervisor:
    """Every command goes through the guard, against the real workspace, on its way to the robot.

    A certificate with no response has no guard, so the whole `box` must be clear.
    """

    def __init__(
        self, robot: Robot, certificate: Certificate, around: Workspace, box: JointBox, hold: float | None
    ) -> None:
        if certificate.design == "paper" and certificate.response is not None:  # real obstacles get the guard
            certificate = certificate.model_copy(update={"design": "robust"})
        self.around, guarded = around, takes_guard(certificate)
        if around.barriers and not guarded:
            random = np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLES, len(box.lower))).clip(0, 1)
            if around.rows_at(box.lower + random * (box.upper - box.lower))[0].min() <= 0:
                raise InputError(
                    "The robot was not moved: these trials could reach an obstacle or a joint's limit, and "
                    "a certificate with no response cannot guard them. Learn again from its log, or lower "
                    "speed=."
                )
        self._run = GuardedRun(
            robot, certificate, around.barriers if guarded else [], hold=hold if guarded else None
        )
        self._robot, self._joints, self.trail = robot, certificate.joints, [np.zeros(0)][:0]
        self._top, self._ramp = float(self._run.max_speed.max()), 0.0
        if certificate.response is not None:
            self._ramp = 2 * self._top / min(certificate.response.acceleration) + 0.05
        self.trials = self.held_back = 0
        self._followed_at, self._counted = 0.0, True

    def __call__(self, t: float, state: State, wanted: Joints) -> tuple[Joints, Sequence[float]]:
        if t == 0:
            self._run.begin()
            self._followed_at = 0.0
        command = self._run.guard_velocity(t, state, wanted)
        self.passing(state.q)
        if np.abs(command - wanted).max() < _HELD_BACK * self._top:
            self._followed_at = t
        elif t - self._followed_at > self._ramp and not self._counted:
            self.held_back, self._counted = self.held_back + 1, True
        return command, ()

    def passing(self, q: Joints) -> None:
        if not self.trail or np.abs(q - self.trail[-1]).max() > _WAYPOINTS:
            self.trail.append(q)

    def go_to(self, goal: Joints, speed: float, **options: object) -> None:
        """Straight if that way is clear, and otherwise back along the way that the robot came."""
        trail, self._counted = [goal, *self.trail], True
        while trail:
            here = self._robot.read().q[list(self._joints)]
            seen = next(
                (k for k, q in enumerate(trail) if self.around.clear_between(here, q)), len(trail) - 1
            )
            loosely = {"tolerance": _WAYPOINTS / 2} if seen else {}
            move_to(self._robot, trail[seen], speed, joints=self._joints, guard=self, **options | loosely)  # type: ignore[arg-type]
            trail = trail[:seen]
        self.trail, self.trials, self._counted = [], self.trials + 1, False

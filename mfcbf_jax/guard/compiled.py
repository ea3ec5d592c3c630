"""The guard for a control loop: checked, compiled and warmed up once, then NumPy in and NumPy out."""

import math
import threading
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, CustomBarrier, as_tuple
from mfcbf_jax.cbf._status import Status
from mfcbf_jax.cbf.compiled import BarrierForm, SafetyFilter, make_filter, named_tracing_faults
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard import _kernels, _smoother, tick
from mfcbf_jax.guard._explanation import SELDOM, ExplainedInfo, Tick, explained
from mfcbf_jax.guard._options import DEFAULT_HOLD, by_velocity, covered, guard_model, speed_limit
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.tick import GuardInfo, GuardState
from mfcbf_jax.runtime._opaque import without_opaque
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse
from mfcbf_jax.runtime.low_latency import own_settings
from mfcbf_jax.runtime.packing import packer

__all__ = [
    "DEFAULT_HOLD",
    "NO_RESPONSE",
    "FilterAsGuard",
    "Guard",
    "by_velocity",
    "covered",
    "guard_model",
    "make_guard",
    "speed_limit",
]

NO_RESPONSE = (
    "This certificate has no response, so its α and margin stand in for the guard. They do not cover a "
    "boundary that bends round the robot, a whole arm, an h that is not a distance, a late tick or a jammed "
    "robot. Learn again from its log, with `mfcbf learn`."
)
_UNANNOUNCED = (
    "A barrier moved between two calls of the guard without giving its velocity. The guard estimates it, a "
    "little late: give the barrier its velocity=."
)
_SETTLED = 0.01  # of full speed, for the low-passed commands
_STATUSES = {float(status): status for status in Status}


class Guard:
    """Call as `u, info = guard(q, wanted)`. Made by `make_guard`.

    `model`, `init` and `step` are the same guard as pure functions, for `jit`, `vmap` and `scan`.
    """

    def __init__(self, model: Model, barriers: tuple[Barrier, ...], joints: Sequence[int] = ()) -> None:
        self.model, self.max_speed, self.hold = model, np.array(model.max_speed), float(model.hold)
        self._barriers, self._joints, self._shape = barriers, tuple(joints), self.max_speed.shape
        self._period, self._lock, self._warned = float(model.period), threading.Lock(), set[str]()
        _check_joints(barriers, len(self.max_speed))
        self._form, (plain, self._opaque) = BarrierForm(barriers), without_opaque(barriers)
        self._own = packer(plain)[0]
        refuse(np.isnan(self._own), "a barrier holds NaN")
        with own_settings():
            state = jax.device_get(self.init())
        self._at_rest = state._replace(seen=())
        with named_tracing_faults():
            self._tick = _kernels.tick_kernel(model, barriers, self._at_rest)
            self._watch = _kernels.watch_kernel(model, plain, state.seen)
        for barrier in barriers:
            if isinstance(barrier, CustomBarrier):
                barrier.check_indices(len(self.max_speed))
        self._state = _kernels.views(self._at_rest, self._tick.inputs.state)
        changing = self._tick.inputs.scene, self._tick.inputs.state, self._watch.inputs.seen
        self._starts = [(numbers, numbers.copy()) for numbers in changing]
        self._watching = False  # whether other barriers have been passed since the reset
        for _ in range(3):
            self(np.zeros(self._shape), np.zeros(self._shape), barriers)
            self.reset()

    def __call__(
        self,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        *,
        velocity: Numbers | None = None,
        time: float | None = None,
    ) -> tuple[Float[np.ndarray, " joints"], ExplainedInfo]:
        """Guard one command, which the caller must then send.

        Args:
            q: The measured position.
            wanted: The velocity, or the target position, that the controller asks for.
            barriers: Of the same kinds and sizes as the first, which they replace for this call.
            velocity: The measured one, if there is one.
            time: The caller's clock, in seconds. Without it, a call is one period.
        """
        try:
            q, wanted = np.asarray(q, np.float64), np.asarray(wanted, np.float64)
        except jax.errors.TracerArrayConversionError:
            raise TypeError("under jit, vmap or scan, call guard.step in place of the guard") from None
        except (TypeError, ValueError):
            raise InputError(f"q and wanted must be numbers, not {q!r} and {wanted!r}") from None
        if q.shape != self._shape or wanted.shape != self._shape:
            raise InputError(f"q and wanted must have shape {self._shape}, not {q.shape} and {wanted.shape}")
        if velocity is not None and np.shape(velocity) != self._shape:
            raise InputError(f"velocity must have shape {self._shape}, not {np.shape(velocity)}")
        if (
            isinstance(time, np.floating | np.ndarray | jax.Array)
            and np.spacing(abs(time)) > self._period / 2
        ):
            raise InputError(
                f"time is a {time.dtype} of {time:g}, which cannot count ticks of {self._period:g} s: keep "
                "the clock in double precision, or subtract its first reading"
            )
        leaves, opaque = (None, self._opaque) if barriers is None else self._form.arrays_of(barriers)
        given, state, n, unannounced = self._tick.inputs, self._state, len(q), False
        with self._lock:
            last = state.time.item()
            if state.targets and math.isnan(state.targets.sent.item(0)) and not np.isfinite(q).all():
                raise InputError(
                    "q holds NaN or infinity, and no target is known yet that could stand instead"
                )
            given.q[:], given.wanted[:], given.velocity[:] = q, wanted, 0 if velocity is None else velocity
            given.time[0] = (0 if math.isnan(last) else last + self._period) if time is None else time
            if leaves or self._watching:
                self._watching = True
                unannounced = self._estimate_motion(leaves or [self._own])
            result = self._tick.run(*opaque)
            given.state[:] = result[4 * n + 3 :]
        h_min, status, share = result[4 * n : 4 * n + 3].tolist()
        if unannounced:
            self._warn_once(_UNANNOUNCED)
        if state.targets and state.overdue.item() >= tick._SELDOM:
            self._warn_once(SELDOM.format(period=self._period))
        values = h_min, _STATUSES[status], share, unannounced
        return result[:n].copy(), explained(values, partial(self._recalled, result, barriers))

    def _estimate_motion(self, leaves: list[np.ndarray]) -> bool:
        """Hand the tick these barriers, and say whether one moves unannounced."""
        watched, scene = self._watch.inputs, self._tick.inputs.scene
        watched.clock[:] = self._state.time.item(), self._state.repeated.item(), self._tick.inputs.time.item()
        np.concatenate(leaves, out=watched.barriers)
        result = self._watch.run()
        scene[:], watched.seen[:] = result[1 : 1 + len(scene)], result[1 + len(scene) :]
        return bool(result[0])

    def _recalled(self, result: np.ndarray, barriers: Barriers | None) -> Tick:
        n = len(self.max_speed)
        (u, q, wanted, rest), state = (
            result[: 4 * n].reshape(4, n),
            _kernels.views(self._at_rest, result[4 * n + 3 :]),
        )
        now = [x.as_of(float(state.time + state.repeated)) for x in as_tuple(barriers or self._barriers)]
        return Tick(now, q, wanted, u, rest, self.model, state, self._joints)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=3)

    def reset(self, target: Numbers | None = None) -> None:
        """The robot is at rest again, wherever that is.

        A robot that takes positions stands at `target`. Without it, the guard allows for any likely sag.
        """
        if target is not None and not (self.model.positions and np.shape(target) == self._shape):
            raise InputError(f"target needs a robot that takes positions, and the shape {self._shape}")
        if target is not None:
            refuse(~np.isfinite(fit(target, self._shape, "target")), f"target must be finite, not {target}")
        with self._lock:
            for numbers, start in self._starts:
                numbers[:] = start
            self._watching = False
            if target is not None:
                self._state.targets.sent[:] = target

    def recover(self) -> bool:
        """Go on after a fault, from the target that stands.

        Until the guard has come to rest this changes nothing and returns False. Keep calling the guard, and
        sending what it returns, until it returns True.
        """
        with self._lock:
            state, speed = self._state, self.max_speed.max()
            moving = state.sent.any() or state.motion.faded[:2].max() > _SETTLED * speed
            if moving or (state.servo and state.servo.relief > 0):
                return False
            target = state.targets.sent.copy() if state.targets else None
        self.reset(target if target is not None and np.isfinite(target).all() else None)
        return True

    @property
    def travel_to_come(self) -> Float[np.ndarray, " joints"] | float:
        """How far a smoothed target will still go. To jog it, add this and a tick's travel to the last."""
        smoother = self._state.smoother
        return (
            0.0
            if smoother is None
            else _smoother.travel_to_come(self.model.smoothing, smoother, self._period)
        )

    def copy(self) -> "Guard":
        """The same guard for another robot, at rest."""
        return Guard(self.model, self._barriers, self._joints)

    def init(self, target: Numbers | None = None) -> GuardState:
        """The state of a robot at rest."""
        return tick.init(self.model, self._barriers, target)

    def step(
        self,
        state: GuardState,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        **measured: Numbers,
    ) -> tuple[GuardState, Float[Array, " joints"], GuardInfo]:
        """A call as a pure function, in JAX's current precision. It also takes `velocity=` and `time=`."""
        return tick.step(
            self.model, state, q, wanted, self._barriers if barriers is None else barriers, **measured
        )


class FilterAsGuard:
    """The filter behind a guard's calls, for a certificate with no response."""

    def __init__(self, safe: SafetyFilter, max_speed: np.ndarray, barriers: Barriers = ()) -> None:
        self._safe, self.max_speed, self._barriers = safe, max_speed, barriers

    def __call__(
        self,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        *,
        velocity: Any = None,
        time: Any = None,
    ) -> tuple[Float[np.ndarray, " joints"], ExplainedInfo]:
        u, info = self._safe(q, wanted, barriers, time=time)
        q, wanted = np.array(q, float), np.array(wanted, float)
        recalled = partial(Tick, barriers or self._barriers, q, wanted, u, q)
        return u, explained((info.h_min, info.status, 0.0, False), recalled)

    def reset(self) -> None:
        pass

    def recover(self) -> bool:
        return True


def make_guard(
    certificate: Any,
    barriers: Barriers,
    *,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    hold: float | None = None,
    steer: bool = True,
    braking: float | None = None,
    braking_delay: float | None = None,
    contact: bool | Numbers = False,
    lead: Numbers | None = None,
    endless: Sequence[int] = (),
) -> Guard | FilterAsGuard:
    """Compile a guard, in double precision whatever JAX's setting. It starts from rest.

    Args:
        certificate: Gives the period, the speeds, the ramp and the response.
        barriers: As for `make_filter`.
        joints: The robot's numbers for the joints in q; by default the certificate's. Hold the others still.
        max_speed: One number or one for each joint, within the certified speeds, which are the default.
        hold: The longest that a command may stand before the next, in seconds; by default three periods.
        steer: Without it the wanted command is only slowed, and keeps its direction.
        braking: The deceleration of the robot's own stop, which takes over if the calls end. Given `hold`, or
            a certificate that was recorded on a UR, it is by default what UR's manuals promise, 4.2 rad/s².
            Otherwise, and at most, it is the guard's ramp.
        braking_delay: The seconds after `hold` at which that stop begins: likewise 0.024, or else none.
        contact: Whether the task touches things on purpose. Being held back is then no fault, and each joint
            may be pushed by 0.01, or by the number given here: one, or one for each joint.
        lead: With `contact`, the most by which a target leads a blocked joint. By default it is the sag that
            the log showed, and 0.05 s of travel at full speed.
        endless: The joints, by their places in q, that turn without end. Their readings and targets may wrap.
    """
    listed, (columns, speeds) = as_tuple(barriers), covered(certificate, joints, max_speed)
    _check_joints(listed, len(columns))
    options: dict[str, Any] = {"braking": braking, "braking_delay": braking_delay, "lead": lead}
    needs_guard = (
        any(x is not None for x in (hold, *options.values())) or contact is not False or len(endless)
    )
    if certificate.response is not None:
        options |= {"contact": contact, "endless": endless}
        model = guard_model(
            certificate, joints=joints, max_speed=max_speed, hold=hold, steer=steer, **options
        )
        return Guard(model, listed, [certificate.joints[column] for column in columns])
    if needs_guard or not steer:
        raise InputError(
            "hold, braking, contact, endless and steer=False need a certificate with a response: "
            "learn again from its log"
        )
    warnings.warn(NO_RESPONSE, stacklevel=2)
    design = certificate.alpha, certificate.margin, speeds, np.array(certificate.joint_alpha)[columns]
    return FilterAsGuard(make_filter(listed, *design, period=1 / certificate.data.rate_hz), speeds, listed)


def _check_joints(barriers: tuple[Barrier, ...], joints: int) -> None:
    if wrong := sorted({barrier.joints or joints for barrier in barriers} - {joints}):
        hint = "; obstacles in metres go inside arm_clearance" if 3 in wrong else ""
        raise InputError(f"the guard has {joints} joints, but a barrier is for {wrong[0]}{hint}")

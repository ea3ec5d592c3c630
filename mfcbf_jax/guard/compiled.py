"""The guard for a control loop: checked, compiled and warmed up once, then NumPy in and NumPy out."""

import math
import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barrier, Barriers, CustomBarrier, as_tuple
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.compiled import SafetyFilter, leaves_like, make_filter, named_tracing_faults
from mfcbf_jax.errors import InputError
from mfcbf_jax.guard import tick as guard
from mfcbf_jax.guard.model import Model, make_model
from mfcbf_jax.guard.tick import GuardInfo, GuardState
from mfcbf_jax.runtime.arrays import Numbers, fit, refuse
from mfcbf_jax.runtime.low_latency import (
    aligned_zeros,
    compile_for_latency,
    is_plain_arithmetic,
    own_settings,
)
from mfcbf_jax.runtime.packing import form_of, packer

DEFAULT_HOLD = 3  # periods
NO_RESPONSE = (
    "This certificate has no response, so its α and margin stand in for the guard. They do not cover a "
    "boundary that bends round the robot, a whole arm, an h that is not a distance, a late tick or a jammed "
    "robot. Learn again from its log, with `mfcbf learn`."
)
_UNANNOUNCED = (
    "A barrier moved between two calls of the guard without giving its velocity. The guard estimates it, a "
    "little late: give the barrier its velocity=."
)
_LONGEST_HOLD = 10.0  # seconds
_STATUSES = {float(status): status for status in Status}


class Guard:
    """Call as `u, info = guard(q, wanted)`. Made by `make_guard`.

    `model`, `init` and `step` are the same guard as pure functions, for `jit`, `vmap` and `scan`.
    """

    def __init__(self, model: Model, barriers: tuple[Barrier, ...]) -> None:
        self.model, self.max_speed, self.hold = model, np.array(model.max_speed), float(model.hold)
        self._barriers, self._period, self._shape = barriers, float(model.period), self.max_speed.shape
        self._lock, self._warned = threading.Lock(), False
        self._replaced: bool = True  # the packed barriers are not the guard's own
        with own_settings():
            zero, at_rest = np.zeros(self._shape), jax.device_get(self.init())
        self._own, unpack_barriers = packer(barriers)
        refuse(np.isnan(self._own), "a barrier holds NaN")
        (self._at_rest, unpack_state), (tables, unpack_model) = (
            packer(at_rest),
            packer(replace(model, pulses=None, coasting=None)),
        )
        ends = np.cumsum([*[len(zero)] * 3, 1, len(self._own)])

        # Each array that crosses into JAX costs microseconds, so all travel as one, but for two that are too
        # large to copy out of it.
        def run(packed: Array, tables: Array, pulses: Array, coasting: Array) -> Array:
            q, wanted, velocity, time, numbers, state = jnp.split(packed, ends)
            whole = replace(unpack_model(tables), pulses=pulses, coasting=coasting)
            problem = whole, unpack_state(state), q, wanted, unpack_barriers(numbers)
            following, u, info = guard.step(*problem, velocity, time[0])
            return jnp.concatenate(
                [jnp.ravel(x).astype(float) for x in jax.tree.leaves((u, info, following))]
            )

        packed = aligned_zeros(ends[-1] + len(self._at_rest))
        self._q, self._wanted, self._velocity, self._time, self._numbers, self._state = np.split(packed, ends)
        custom = [barrier for barrier in barriers if isinstance(barrier, CustomBarrier)]
        # A user's function may read values that have changed since it was last compiled.
        own_code = all(type(barrier).__module__.startswith("mfcbf_jax.") for barrier in barriers)
        key = form_of((model, barriers)) if own_code and not custom else None
        with named_tracing_faults():
            one_kernel = own_code and all(is_plain_arithmetic(barrier.rows, zero) for barrier in custom)
            self._kernel = compile_for_latency(
                run, packed, one_kernel, (tables, model.pulses, model.coasting), key
            )
        for barrier in custom:
            barrier.check_indices(len(zero))
        self._structure, self._shapes = (
            jax.tree.structure(barriers),
            [x.shape for x in jax.tree.leaves(barriers)],
        )
        for _ in range(3):
            self.reset()
            self(zero, zero)
        self.reset()

    def __call__(
        self,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        *,
        velocity: Numbers | None = None,
        time: float | None = None,
    ) -> tuple[Float[np.ndarray, " joints"], GuardInfo]:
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
        leaves = None if barriers is None else leaves_like(barriers, self._structure, self._shapes)
        with self._lock:
            self._q[:], self._wanted[:], self._velocity[:] = q, wanted, 0 if velocity is None else velocity
            last = self._state.item(0)
            self._time[0] = (0 if math.isnan(last) else last + self._period) if time is None else time
            if leaves or self._replaced:
                self._replaced = True  # first, in case the copy is interrupted
                np.concatenate(leaves or [self._own], out=self._numbers)
                self._replaced = bool(leaves)
            result, n = self._kernel(), len(q)
            self._state[:] = result[n + 4 :]
        h_min, status, share, unannounced = result[n : n + 4].tolist()
        if unannounced and not self._warned:
            self._warned = True
            warnings.warn(_UNANNOUNCED, stacklevel=2)
        return result[:n].copy(), GuardInfo(h_min, _STATUSES[status], share, bool(unannounced))

    def reset(self, target: Numbers | None = None) -> None:
        """The robot is at rest again, wherever that is.

        A robot that takes positions stands at `target`. Without it, the guard allows for any likely sag.
        """
        if target is not None and not (self.model.positions and np.shape(target) == self._shape):
            raise InputError(f"target needs a robot that takes positions, and the shape {self._shape}")
        with self._lock:
            self._state[:], self._replaced = self._at_rest, True
            if target is not None:  # `Targets` ends the state
                self._state[-2 * len(self._q) - 2 : -len(self._q) - 2] = target

    def init(self, target: Numbers | None = None) -> GuardState:
        """The state of a robot at rest."""
        return guard.init(self.model, self._barriers, target)

    def step(
        self,
        state: GuardState,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        **measured: Numbers,
    ) -> tuple[GuardState, Float[Array, " joints"], GuardInfo]:
        """A call as a pure function, in JAX's current precision. It also takes `velocity=` and `time=`."""
        return guard.step(
            self.model, state, q, wanted, self._barriers if barriers is None else barriers, **measured
        )


class FilterAsGuard:
    """The filter behind a guard's calls, for a certificate with no response."""

    def __init__(self, safe: SafetyFilter, max_speed: np.ndarray) -> None:
        self._safe, self.max_speed = safe, max_speed

    def __call__(
        self,
        q: Numbers,
        wanted: Numbers,
        barriers: Barriers | None = None,
        *,
        velocity: Any = None,
        time: Any = None,
    ) -> tuple[Float[np.ndarray, " joints"], GuardInfo]:
        u, info = self._safe(q, wanted, barriers)
        return u, GuardInfo(info.h_min, info.status, 0.0, False)

    def reset(self) -> None:
        pass


def make_guard(
    certificate: Any,
    barriers: Barriers,
    *,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    hold: float | None = None,
    steer: bool = True,
) -> Guard | FilterAsGuard:
    """Compile a guard, in double precision whatever JAX's setting. It starts from rest.

    Args:
        certificate: Gives the period, the speeds, the ramp and the response.
        barriers: As for `make_filter`.
        joints: The robot's numbers for the joints in q; by default the certificate's. Hold the others still.
        max_speed: One number or one for each joint, within the certified speeds, which are the default.
        hold: The longest that a command may stand before the next, in seconds; by default three periods.
        steer: Without it the wanted command is only slowed, and keeps its direction.
    """
    listed, (columns, speeds) = as_tuple(barriers), covered(certificate, joints, max_speed)
    if wrong := sorted({barrier.joints or len(columns) for barrier in listed} - {len(columns)}):
        hint = "; obstacles in metres go inside arm_clearance" if 3 in wrong else ""
        raise InputError(f"the guard has {len(columns)} joints, but a barrier is for {wrong[0]}{hint}")
    if certificate.response is not None:
        return Guard(
            guard_model(certificate, joints=joints, max_speed=max_speed, hold=hold, steer=steer), listed
        )
    if hold is not None or not steer:
        raise InputError("hold and steer=False need a certificate with a response: learn again from its log")
    warnings.warn(NO_RESPONSE, stacklevel=2)
    design = certificate.alpha, certificate.margin, speeds, np.array(certificate.joint_alpha)[columns]
    return FilterAsGuard(make_filter(listed, *design, period=1 / certificate.data.rate_hz), speeds)


def guard_model(
    certificate: Any,
    *,
    joints: Sequence[int] | None = None,
    max_speed: Numbers | None = None,
    hold: float | None = None,
    steer: bool = True,
) -> Model:
    """What `guard.init` and `guard.step` take, with nothing compiled. The arguments are `make_guard`'s."""
    (columns, speeds), period = covered(certificate, joints, max_speed), 1 / certificate.data.rate_hz
    if certificate.response is None:
        raise InputError("this certificate has no response: learn again from its log")
    held = DEFAULT_HOLD * period if hold is None else float(fit(hold, (), "hold"))
    if not 0.999 * period <= held <= _LONGEST_HOLD:
        raise InputError(f"hold must be from one period, {period:g} s, to {_LONGEST_HOLD:g} s, not {hold}")
    return make_model(certificate.response, period, columns, speeds, max(held, period), bool(steer))


def by_velocity(model: Model) -> Model:
    """The same guard for a caller who gives and gets the target's velocity, and ticks on time."""
    return replace(model, positions=False)


def covered(certificate: Any, joints: Any, max_speed: Numbers | None) -> tuple[list[int], np.ndarray]:
    """The certificate's columns for these joints, and their speed limits."""
    if not hasattr(certificate, "response"):
        raise InputError(f"a guard needs a certificate, as from load_certificate, not {certificate!r:.80}")
    own = list(certificate.joints)
    # As for the filter, a plain number counts the joints.
    chosen = (
        own if joints is None or (np.ndim(joints) == 0 and joints == len(own)) else np.ravel(joints).tolist()
    )
    if (np.ndim(joints) == 0 and chosen is not own) or not chosen or len({*chosen} & {*own}) != len(chosen):
        raise InputError(f"joints must list some of the certificate's joints {own}, each once, not {joints}")
    columns = [own.index(joint) for joint in chosen]
    certified = np.array(certificate.data.speed)[columns]
    for rehearsal in filter(None, (certificate.rehearsal, certificate.guard_rehearsal)):
        certified = np.minimum(certified, rehearsal.speed)
    return columns, speed_limit(max_speed, certified)


def speed_limit(asked: Numbers | None, certified: np.ndarray) -> np.ndarray:
    if asked is None:
        return certified
    try:
        speeds = np.broadcast_to(np.asarray(asked, float), certified.shape)
    except (TypeError, ValueError):
        raise InputError(f"max_speed must be one number or {len(certified)}, not {asked}.") from None
    # Random steps fall a little short of the speed that they were recorded at. The certified one holds.
    if not ((speeds > 0) & (speeds <= 1.05 * certified)).all():
        raise InputError(
            f"max_speed must be positive and within the certified speeds {certified.round(3).tolist()}, "
            f"not {asked}. To go faster, record faster steps."
        )
    return np.minimum(speeds, certified)

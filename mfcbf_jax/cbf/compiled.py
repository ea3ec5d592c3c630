"""The filter for a control loop: checked, compiled and warmed up once, then NumPy in and NumPy out."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from struct import Struct
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import (
    Barrier,
    Barriers,
    CustomBarrier,
    HalfSpace,
    JointLimits,
    Sphere,
    as_tuple,
)
from mfcbf_jax.cbf._class_k import check_alpha, entries_of, is_one_number
from mfcbf_jax.cbf.command import FilterInfo, Status, check_room, solve_command
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime._opaque import opaque_leaves, with_opaque, without_opaque
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, refuse
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency
from mfcbf_jax.runtime.packing import packer

_STATUSES = {float(status): status for status in Status}
_INFEASIBLE = float(Status.INFEASIBLE)
_info: Any = partial(tuple.__new__, FilterInfo)  # skips the constructor, which is Python


class SafetyFilter:
    """Call as `u, info = safe(q, u_desired)`. Made by `make_filter`."""

    def __init__(self, barriers: tuple[Barrier, ...], settings: dict[str, Any], joints: int | None) -> None:
        self._form, self._barriers = BarrierForm(barriers), barriers
        plain, self._opaque = without_opaque(barriers)
        self._numbers, self._unpack = packer(plain)
        refuse(np.isnan(self._numbers), "a barrier holds NaN")
        self._settings = settings
        self._custom = [barrier for barrier in barriers if isinstance(barrier, CustomBarrier)]
        # Code for conflicts slows every call by a fifth, even when it does not run. Where compiling twice is
        # quick, a kernel without it goes first.
        self._twice = all(isinstance(barrier, Sphere | HalfSpace | JointLimits) for barrier in barriers)
        self._functions = any(map(callable, jax.tree.leaves(settings)))
        self._lock = threading.Lock()
        self._replaced: bool = True  # the packed barriers are not the filter's own
        self._shape: tuple[int, ...] | None = None
        self._command_shape: tuple[int, ...] | None = None
        if joints is not None:
            self._compile(joints)

    def __call__(
        self, q: Numbers, u_desired: Numbers, barriers: Barriers | None = None, *, time: float | None = None
    ) -> tuple[Float[np.ndarray, " joints"], FilterInfo]:
        """Filter one command. `barriers` of the same kinds and sizes replace the first for this call.

        A cloud or a track that has a time needs the present `time`, on the same clock.
        """
        if type(q) is not np.ndarray or type(u_desired) is not np.ndarray:
            q, u_desired = _as_arrays(q, u_desired)
        if q.shape != self._shape or u_desired.shape != self._command_shape:
            self._meet_new_shape(q.shape, u_desired.shape)
        expired, leaves, opaque = False, None, self._opaque
        if opaque:
            barriers, expired = _as_of(self._barriers if barriers is None else as_tuple(barriers), time)
        if barriers is not None:
            leaves, opaque = self._form.arrays_of(barriers)
        with self._lock:
            self._q[...], self._u_desired[...] = q, u_desired
            if leaves or self._replaced:
                self._replaced = True  # first, in case the copy is interrupted
                np.concatenate(leaves or [self._numbers], out=self._barrier_numbers)
                self._replaced = bool(leaves)
            for kernel in self._kernels:
                result = kernel(*opaque)
                if result[-1] < _INFEASIBLE:
                    break
        if expired:
            return np.zeros(len(result) - 2), _info((result[-2], Status.STALE))
        return np.array(result[:-2], np.float64), _info((result[-2], _STATUSES[result[-1]]))

    def _meet_new_shape(self, q: tuple[int, ...], u_desired: tuple[int, ...]) -> None:
        if self._shape is None and len(q) == 1 and q != (0,) and u_desired == (self._inputs(q[0]),):
            return self._compile(q[0])
        expected = f"{self._shape or '(joints,)'}"
        if "input_matrix" in self._settings:
            expected += f" and {self._command_shape or '(inputs,)'}"
        raise InputError(f"q and u_desired must have shape {expected}, not {q} and {u_desired}")

    def _inputs(self, joints: int) -> int:
        if (matrix := self._settings.get("input_matrix")) is None:
            return joints
        with named_tracing_faults():
            shape = np.shape(matrix(jnp.zeros(joints)) if callable(matrix) else matrix)
        if len(shape) != 2:
            raise InputError(f"input_matrix must have shape (joints, inputs), not {shape}")
        return shape[1]

    def _compile(self, joints: int) -> None:
        inputs = self._inputs(joints)

        # Each array that crosses into JAX costs microseconds, so all travel as one.
        def run(compromise: bool, packed: Array, *opaque: Array) -> Array:
            q, u_desired, numbers = jnp.split(packed, [joints, joints + inputs])
            barriers = with_opaque(self._unpack(numbers), opaque)
            u, info = solve_command(barriers, q, u_desired, **self._settings, compromise=compromise)
            return jnp.concatenate([u, jnp.stack([info.h_min, info.status.astype(u.dtype)])])

        packed = aligned_zeros(joints + inputs + len(self._numbers))
        read, one_kernel = Struct(f"{inputs + 2}d").unpack, not (self._custom or self._functions)
        with named_tracing_faults():
            kernels = [
                compile_for_latency(
                    partial(run, compromise), packed, one_kernel, read=read, opaque=self._opaque
                )
                for compromise in ((False, True) if self._twice else (True,))
            ]
        for barrier in self._custom:
            barrier.check_indices(joints)
        for kernel in kernels:
            kernel(*self._opaque)
        with self._lock:
            self._q, self._u_desired, self._barrier_numbers = np.split(packed, [joints, joints + inputs])
            self._kernels, self._replaced = kernels, True
            self._shape, self._command_shape = (joints,), (inputs,)
        for _ in range(3):
            self(np.zeros(joints), np.zeros(inputs), time=0.0)


def _as_arrays(q: Numbers, u_desired: Numbers) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.asarray(q, np.float64), np.asarray(u_desired, np.float64)
    except jax.errors.TracerArrayConversionError:
        raise TypeError("under jit, vmap or scan, call filter_command in place of a made filter") from None


def leaves_like(barriers: Barriers, structure: Any, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """The numbers of barriers that may replace those which something was compiled for."""
    return [leaf.ravel() for leaf in _leaves_of_form(barriers, structure, shapes)]


def _leaves_of_form(barriers: Barriers, structure: Any, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    leaves, given = jax.tree.flatten(as_tuple(barriers))
    if given != structure or [leaf.shape for leaf in leaves] != shapes:
        raise InputError(
            "these barriers differ in kind, order or size from those the filter or guard was made with; "
            "move an obstacle far away instead of removing it, or make a new one"
        )
    return leaves


class BarrierForm:
    """The kinds and sizes of the barriers that something was compiled for."""

    def __init__(self, barriers: tuple[Barrier, ...]) -> None:
        leaves, self._structure = jax.tree.flatten(barriers)
        self._shapes, self._opaque = [leaf.shape for leaf in leaves], opaque_leaves(barriers)

    def arrays_of(self, barriers: Barriers) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Of barriers that may replace them: the numbers to pack, and the opaque arrays."""
        pairs = list(zip(_leaves_of_form(barriers, self._structure, self._shapes), self._opaque, strict=True))
        return [x.ravel() for x, opaque in pairs if not opaque], [x for x, opaque in pairs if opaque]


def _as_of(barriers: tuple[Barrier, ...], time: float | None) -> tuple[tuple[Barrier, ...], bool]:
    """The barriers at that time, and whether a frame has expired by then."""
    if time is not None and np.isfinite(time):
        expired = any(barrier.expired_age(float(time)) for barrier in barriers)
        return tuple(barrier.as_of(float(time)) for barrier in barriers), expired
    if any(barrier.expired_age(np.inf) or barrier.as_of(0.0) is not barrier for barrier in barriers):
        raise InputError(f"a cloud or a track has a time, so the filter needs the present time=, not {time}")
    return barriers, False


@contextmanager
def named_tracing_faults() -> Iterator[None]:
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "a custom barrier cannot be differentiated: write it with jax.numpy in place of NumPy "
            "and math, and with jnp.where in place of if"
        ) from error


def make_filter(
    barriers: Barriers,
    alpha: Any,
    margin: float = 0.0,
    max_speed: Numbers | None = None,
    joint_alpha: Numbers | None = None,
    *,
    period: float | None = None,
    joints: int | None = None,
    epsilon: float | None = None,
    weight: Any = None,
    input_matrix: Any = None,
) -> SafetyFilter:
    """Compile `filter_command` for these barriers, in double precision whatever JAX's setting.

    The arguments are `filter_command`'s, and two more.

    Args:
        period: The loop's tick in seconds, to have a gain that is too high for it refused.
        joints: Their number, if no barrier or limit shows it. Such a filter otherwise compiles at its first
            call.
    """
    listed = as_tuple(barriers)
    settings = checked_settings(alpha, margin, max_speed, joint_alpha, epsilon, weight, input_matrix)
    check_room(listed, settings["margin"])
    if period is not None:
        gains = [float(fit(entry, (), "alpha")) for entry in entries_of(alpha) if not callable(entry)]
        check_period(max(gains, default=0.0), period, settings.get("joint_alpha"))
    if joints is not None and not (isinstance(joints, int | np.integer) and joints > 0):
        raise InputError(f"joints must be the number of joints, not {joints!r}")

    counts = {joints, *(barrier.joints for barrier in listed)}
    per_joint = ("joint_alpha", "max_speed" if input_matrix is None else "input_matrix")
    counts |= {len(settings[name]) for name in per_joint if getattr(settings.get(name), "ndim", 0)}
    known = sorted(count for count in counts if count is not None)
    if len(known) > 1:
        hint = "; obstacles in metres go inside arm_clearance" if 3 in known else ""
        raise InputError(f"the barriers and limits disagree on the number of joints: {known}{hint}")
    return SafetyFilter(listed, settings, known[0] if known else None)


def checked_settings(
    alpha: Any,
    margin: Numbers,
    max_speed: Numbers | None,
    joint_alpha: Numbers | None,
    epsilon: Numbers | None,
    weight: Any,
    input_matrix: Any,
) -> dict[str, Any]:
    """Those of `filter_command`'s settings that are given, with their numbers copied and checked."""

    def copied(value: Any, name: str) -> Any:
        return value if callable(value) else as_floats(value, name)

    check_alpha(alpha)
    gains = [copied(entry, "alpha") for entry in entries_of(alpha)]
    settings = {"alpha": gains[0] if callable(alpha) or is_one_number(alpha) else gains}
    for name, value in {"margin": margin, **({} if epsilon is None else {"epsilon": epsilon})}.items():
        settings[name] = number = fit(value, (), name)
        refuse(~((number >= 0) & (number < np.inf)), f"{name} must be zero or positive, not {value}")
    if max_speed is not None:
        settings["max_speed"] = speeds = as_floats(max_speed, "max_speed")
        refuse(~(speeds >= 0), f"max_speed must be zero or positive, not {max_speed}")
    if joint_alpha is not None:
        settings["joint_alpha"] = rates = as_floats(joint_alpha, "joint_alpha")
        refuse(~((rates > 0) & (rates < np.inf)), f"joint_alpha must be positive, not {joint_alpha}")
    matrices = {"weight": weight, "input_matrix": input_matrix}
    return settings | {name: copied(value, name) for name, value in matrices.items() if value is not None}


def check_period(alpha: float, period: float, joint_alpha: Numbers | None = None) -> None:
    """Refuse α·period ≥ 1: one tick would then use up the whole distance to a boundary, or more."""
    if not period > 0:
        raise InputError(f"period must be positive, not {period}")
    highest = max(alpha, np.max(alpha if joint_alpha is None else joint_alpha))
    if highest * period >= 1:
        raise InputError(
            f"alpha {highest:g} is too high for a tick of {period:g} s: one tick could cross a boundary. "
            f"Keep alpha well below {1 / period:g}, or tick faster"
        )

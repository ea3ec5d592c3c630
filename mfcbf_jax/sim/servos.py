"""A simulated position servo: a delay, a speed limit, a second order that sags, and an encoder."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Servo:
    """Made by `make_servo`."""

    period: float
    sag: Float[np.ndarray, " n"]
    speed_limit: Float[np.ndarray, " n"]
    count: float  # radians; zero for a perfect encoder
    transition: Float[np.ndarray, "2 4 n"]  # (q, q̇, the earlier input, the later) to the next (q, q̇)
    memory: int = field(metadata={"static": True})  # the delay's whole ticks, and two

    @property
    def joints(self) -> int:
        return len(self.sag)


class ServoState(NamedTuple):
    q: Any  # as the encoder reads it
    velocity: Any
    true_q: Any
    target: Any
    profile: Any  # the last so many targets behind the speed limit, newest first
    tick: Any


def make_servo(
    joints: int,
    *,
    period: float = 1 / 30,
    delay: float = 0.03,
    frequency: Any = 25.0,
    damping: Any = 0.8,
    sag: Any = 0.0,
    speed_limit: Any = None,
    counts: int | None = 4096,
) -> Servo:
    """In SI units. A joint rests `sag`·cos q below its target, and its encoder has `counts` in a turn."""
    if type(joints) is not int or joints < 1:
        raise InputError(f"A simulated robot needs a whole number of joints, at least 1, not {joints!r}.")

    def checked(name: str, value: Any, shape: tuple = (joints,), least: float = 1e-9) -> Any:
        try:
            values = np.broadcast_to(np.asarray(value, float), shape)
        except (TypeError, ValueError):
            raise InputError(
                f"The servo's {name} must be one number{f' or {joints}' * len(shape)}."
            ) from None
        if not ((values >= least) & (values < 1e9)).all():
            raise InputError(
                f"The servo's {name} must be finite and {'positive' if least else 'not negative'}."
            )
        return values

    period, sag = float(checked("period", period, ())), checked("sag", sag, least=0)
    whole, part = divmod(round(float(checked("delay", delay, (), 0)) / period, 9), 1)
    if whole > 10_000 or sag.max() > 0.5:
        raise InputError("The servo's delay must be under 10,000 periods, and its sag under 0.5.")
    rows = []
    for w, z in zip(checked("frequency", frequency), checked("damping", damping), strict=True):
        dynamics = np.array([[0, 1, 0], [-w * w, -2 * z * w, w * w], [0, 0, 0]])
        before, after = expm(dynamics * part * period)[:2], expm(dynamics * (1 - part) * period)[:2]
        rows.append(np.column_stack([after[:, :2] @ before, after[:, 2]]))
    limit = checked("speed_limit", 1e8 if speed_limit is None else speed_limit)
    count = 0.0 if counts is None else 2 * np.pi / float(checked("counts", counts, ()))
    return Servo(period, sag, limit, count, np.stack(rows, axis=-1), int(whole) + 2)


def start(servo: Servo, q: Numbers) -> ServoState:
    """At rest at `q`."""
    xp = namespace(q, servo.sag)
    q = xp.asarray(q, float)
    target = q + servo.sag * xp.cos(q)
    return ServoState(_read(servo, q), 0 * q, q, target, xp.tile(target, (servo.memory, 1)), xp.asarray(0))


def step(servo: Servo, state: ServoState, target: Numbers) -> ServoState:
    """Hold `target` for one period."""
    xp, reach = namespace(target, state.q), servo.speed_limit * servo.period
    followed = state.profile[0] + xp.clip(target - state.profile[0], -reach, reach)
    profile = xp.concatenate([followed[None], state.profile[:-1]])
    inputs = profile[:-3:-1] - servo.sag * xp.cos(state.true_q)
    q, velocity = (servo.transition * xp.concatenate([xp.stack([state.true_q, state.velocity]), inputs])).sum(
        1
    )
    return ServoState(_read(servo, q), velocity, q, target, profile, state.tick + 1)


def _read(servo: Servo, q: Any) -> Any:
    xp = namespace(q, servo.count)
    return xp.where(servo.count > 0, xp.rint(q / xp.maximum(servo.count, 1e-30)) * servo.count, q)

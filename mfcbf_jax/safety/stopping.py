"""Where the robot goes if it is sent one more command and then stopped.

The response is linear, so tables made once give the stopping path of any command at any tick.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.safety.fences import Paths
from mfcbf_jax.safety.folds import largest, total
from mfcbf_jax.safety.ramp import ramp_towards
from mfcbf_jax.safety.response import ErrorBound, ResponseLike, bound_of, error_bounds, filter_bank, speeds_of

_ARCS = 7  # parabolas along a path; with its start and its end at rest they make 16 vertices
_SPACING = 1.6  # the arcs' ends lie at this power of evenly spaced times
_BRAKINGS = 16  # intervals in the table of braking times
_SETTLED = 0.01  # of a step's travel: what may be left to come when the last arc ends
_LEAST_CUSHION = 0.015  # seconds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """All that the guard knows of a robot. Made by `make_model`."""

    period: Any
    hold: Any
    cushion: Any  # seconds added to the hold in checking, and once more in steering, so that braking is gentle
    horizon: Any
    max_speed: Float[Array, " n"]
    acceleration: Float[Array, " n"]
    bound: ErrorBound
    transition: Float[Array, "filters+1 filters"]  # from (x, r) to the change of x in a period
    gain: Float[Array, "n n"]
    pending: Float[Array, "filters*n n"]
    braking_step: Any
    coasting: Float[Array, "filters*n n*vertices"]  # from x to the path under no further command
    pulses: Float[Array, "brakings n n 2*vertices"]  # from a command to its own part of the two paths
    weights: Float[Array, "brakings 3 2*vertices"]  # the same for its faded travel, its faded velocity and its `sag`
    lingering: Float[Array, "2 vertices"]  # from the faded speed to the faded travel, and to what is left of it
    sag: Float[Array, "filters vertices"]  # from |x| to how far the path may leave its parabolas
    mixing: Float[Array, "n n"]  # how much of each joint's sag reaches the others
    times: Float[Array, " 2*vertices"]
    steer: bool = field(metadata={"static": True})


class Motion(NamedTuple):
    """What the commands so far have set going."""

    followed: Float[Array, " n"]  # the command after its ramp
    memory: Float[Array, "filters n"]  # x
    faded: Float[Array, "4 n"]  # the `speeds_of` the commands of late


def make_model(
    response: ResponseLike, period: float, columns: list[int], max_speed: np.ndarray, hold: float, steer: bool
) -> Model:
    """For the joints in these `columns` of the response, while its other joints are commanded zero."""
    n, bound = len(columns), bound_of(response.bound, columns)
    gain, pending = (np.array(x)[..., columns, :][..., columns] for x in (response.gain, response.pending))
    acceleration, (transition, drive) = np.array(response.acceleration)[columns], filter_bank(response.time_constants, period)
    braking = float((max_speed / acceleration).max())
    cruise = speeds_of(bound, max_speed[:, None]) * (bound.fading + braking / 2)
    doubt = np.maximum(*error_bounds(bound, cruise[0], cruise, speeds_of(bound, max_speed[:, None]), 0))[:, 0]
    # The prediction is fed back, so the gain must be low enough for the lag that it may have missed.
    cushion = max(_LEAST_CUSHION, period, float((doubt / max_speed).max()) / 3)

    # Half steps in the braking time show how far interpolating between the whole ones is off.
    brakings = np.linspace(0, max(braking, min(hold, 2 * braking), period), 2 * _BRAKINGS + 1)
    longest = hold + cushion + brakings[-1]
    time = period * np.arange(int((longest + 40 * max(response.time_constants) + 8 * bound.fading) / period))
    unheld = time - np.array([0, hold + cushion])[:, None]
    profiles = np.clip(1 - unheld / np.maximum(brakings, period / 1e3)[:, None, None], 0, 1)
    coasting, impulse = _responses(transition, drive, gain * period, pending, len(time))
    left = np.abs(impulse - impulse[-1]).sum(2).max(1)[::-1].cumsum()[::-1]
    end = longest / period + (left > _SETTLED * left[0]).sum()
    knots = 2 * np.maximum(np.rint(end / 2 * np.linspace(0, 1, _ARCS + 1) ** _SPACING), range(_ARCS + 1)).astype(int)
    knots = np.append(np.minimum(knots, (len(time) - 2) // 2 * 2), len(time) - 1)

    crosswise = np.abs(impulse * (1 - np.eye(n))).max() / np.abs(impulse).max()
    mixing = np.maximum(np.eye(n), max(crosswise, 1e-9))
    vertices = partial(_vertices, knots=knots, fading=bound.fading / period)
    coasting, residual = vertices(coasting)
    pulses, stray = vertices(_convolved(impulse, profiles))
    fade = np.exp(-period / bound.fading) ** np.arange(len(time))
    travels, _ = vertices(_convolved(period * np.append(0, 1 - fade[:-1]), profiles))
    speeds, _ = vertices(_convolved(np.append(0, -np.diff(fade)), profiles))
    sag = _sag([np.abs(part) / mixing for part in residual], lambda x: x.max((0, 2, 3))).T
    stray = _sag([np.abs(part) / mixing[..., None, None] for part in stray], lambda x: x.max((0, 1, 2)))
    off = np.abs(pulses[..., 1::2, :] - (pulses[..., :-1:2, :] + pulses[..., 2::2, :]) / 2)
    stray = np.maximum(stray[:, :-1:2], stray[:, 2::2]) + 2 * (off / mixing[..., None, None]).max((1, 2))
    stray = np.maximum(*(np.pad(stray, ((0, 0), ends, (0, 0)), "edge") for ends in ((1, 0), (0, 1))))
    weights = np.stack([travels[:, ::2], speeds[:, ::2], stray]).transpose(2, 0, 3, 1)
    times = np.minimum(vertices(time)[0], 2 * (braking + bound.fading) + hold + cushion)
    return Model(
        period=period,
        hold=hold,
        cushion=cushion,
        horizon=response.horizon,
        max_speed=max_speed,
        acceleration=acceleration,
        bound=bound,
        transition=np.column_stack([transition - np.eye(len(drive)), drive]).T,
        gain=gain.T,
        pending=pending.transpose(0, 2, 1).reshape(-1, n),
        braking_step=brakings[2],
        coasting=coasting.transpose(1, 3, 2, 0).reshape(len(drive) * n, -1),
        pulses=pulses[..., ::2, :].transpose(3, 2, 1, 4, 0).reshape(_BRAKINGS + 1, n, n, -1),
        weights=weights.reshape(_BRAKINGS + 1, 3, -1),
        lingering=vertices(np.column_stack([period * (np.cumsum(fade) - fade), fade]))[0].T,
        sag=sag,
        mixing=mixing,
        times=np.tile(times, 2),
        steer=steer,
    )


def _responses(
    transition: np.ndarray, drive: np.ndarray, gain: np.ndarray, pending: np.ndarray, ticks: int
) -> tuple[Float[np.ndarray, "ticks filters n n"], Float[np.ndarray, "ticks n n"]]:
    """The travel at each tick from each entry of x; and from a command that lasts one tick."""
    powers = np.eye(len(drive))[None]
    while len(powers) < ticks:
        powers = np.concatenate([powers, powers @ (powers[-1] @ transition)])
    left = np.tensordot(powers[:ticks], pending, (1, 0))
    impulse = gain - np.tensordot(left[:-1], drive, (1, 0))
    return pending - left, np.concatenate([0 * impulse[:1], impulse])


def _convolved(impulse: np.ndarray, profiles: Float[np.ndarray, "brakings 2 ticks"]) -> np.ndarray:
    """The answer to each profile, with the ticks first and the profiles' other axes last."""
    size, shape = 2 * len(impulse), (-1, *[1] * (impulse.ndim - 1), *profiles.shape[:2])
    spectrum = np.fft.rfft(impulse, size, 0)[..., None, None] * np.fft.rfft(profiles, size).transpose(2, 0, 1).reshape(shape)
    return np.fft.irfft(spectrum, size, 0)[: len(impulse)]


def _vertices(path: np.ndarray, knots: np.ndarray, fading: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The control points of parabolas through a path, whose last leg is straight; and what each leg misses."""
    points, residuals = [path[0]], []
    for first, last in zip(knots[:-1], knots[1:], strict=True):
        share = np.linspace(0, 1, last - first + 1).reshape(-1, *[1] * (path.ndim - 1))
        start, end = path[first], path[last]
        if last == knots[-1]:
            points.append(end)
            residuals.append(path[first : last + 1] - end - (start - end) * np.exp(-share * (last - first) / fading))
        else:
            middle = 2 * path[(first + last) // 2] - (start + end) / 2
            points += [middle, end]
            curve = (1 - share) ** 2 * start + 2 * share * (1 - share) * middle + share**2 * end
            residuals.append(path[first : last + 1] - curve)
    return np.array(points), residuals


def _sag(residuals: list[np.ndarray], worst: Any) -> np.ndarray:
    """For each vertex, the worst residual of the legs that it belongs to."""
    legs = np.array([worst(part) for part in residuals])
    sag = np.repeat(legs, 2, axis=0)
    sag[2::2] = np.maximum(legs[1:], legs[:-1])
    return sag


def at_rest(model: Model) -> Motion:
    n = len(model.max_speed)
    return Motion(jnp.zeros(n), jnp.zeros((model.transition.shape[1], n)), jnp.zeros((4, n)))


def ramp(model: Model, now: Array, target: Array, seconds: Any) -> Array:
    """Along a straight line, with no joint beyond its own acceleration."""
    moved = ramp_towards(now / model.acceleration, target / model.acceleration, seconds)
    return jnp.where(largest(jnp.abs(target - now) / model.acceleration) <= seconds, target, moved * model.acceleration)


def advance(model: Model, motion: Motion, command: Array, seconds: Array) -> tuple[Motion, Float[Array, "5 n"]]:
    """The motion after `command` has stood that long; with the displacement, and the four faded travels."""
    ticks = jnp.maximum(1, jnp.ceil(seconds / model.period - 0.01))
    dt = seconds / ticks
    closed = -jnp.expm1(-dt / model.bound.fading)

    def tick(_: Array, carry: tuple[Motion, Array]) -> tuple[Motion, Array]:
        (followed, memory, faded), travels = carry
        followed = ramp(model, followed, command, dt)
        change = total(model.transition[..., None] * jnp.vstack([memory, followed])[:, None]) * (dt / model.period)
        moved = dt * total(model.gain * followed[:, None]) - total(model.pending * change.reshape(-1, 1))
        asked = speeds_of(model.bound, followed)
        motion = Motion(followed, memory + change, faded + closed * (asked - faded))
        return motion, travels + jnp.vstack([moved, dt * faded])

    return jax.lax.fori_loop(0, ticks.astype(int), tick, (motion, jnp.zeros((5, len(command)))))


class Share(NamedTuple):
    """What some of the commands contribute to the two stopping paths."""

    position: Float[Array, "n 2*vertices"]
    travels: Float[Array, "4 n 2*vertices"]
    velocity: Float[Array, "n 2*vertices"]  # faded
    sag: Float[Array, "n 2*vertices"]


def coasting_of(model: Model, motion: Motion) -> Share:
    """The share of the commands so far."""
    position = total(model.coasting * motion.memory.reshape(-1, 1)).reshape(len(motion.followed), -1)
    sag = total(model.mixing[..., None] * total(jnp.abs(motion.memory)[..., None] * model.sag[:, None])[:, None])
    faded, (travel, left) = motion.faded[..., None], model.lingering
    return Share(*(jnp.tile(x, 2) for x in (position, faded * travel, (faded[0] - faded[1]) * left, sag)))


def pulse_of(model: Model, command: Array) -> Share:
    """The share of one more command, which is then ramped to zero."""
    place = largest(jnp.abs(command) / model.acceleration) / model.braking_step
    index = jnp.clip(jnp.floor(place), 0, _BRAKINGS - 1)
    part, index = place - index, index.astype(int)
    pulses, (travel, velocity, sag) = ((1 - part) * x[index] + part * x[index + 1] for x in (model.pulses, model.weights))
    return Share(
        total(pulses * command[:, None, None]),
        speeds_of(model.bound, command)[..., None] * travel,
        command[:, None] * velocity,
        total(model.mixing * jnp.abs(command)[:, None])[:, None] * sag,
    )


def stopping_paths(model: Model, motion: Motion, coasting: Share, command: Array) -> Paths:
    """If `command` is ramped to zero from the next tick; and if it first stands for the hold and the cushion."""

    def catching_up(share: Share) -> Share:
        return jax.tree.map(lambda x, y: x + jnp.tile(y[..., : y.shape[-1] // 2], 2), share, pulse_of(model, behind))

    share = jax.tree.map(jnp.add, coasting, pulse_of(model, command))
    # After a late tick the robot's own ramp has some way to go.
    behind = ramp(model, motion.followed, command, 1.001 * model.period) - command
    share = jax.lax.cond(largest(jnp.abs(behind)) > 0, catching_up, lambda share: share, share)
    below, above = error_bounds(model.bound, share.position, share.travels, motion.faded[..., None], share.velocity)
    return Paths(share.position + (above - below) / 2, (above + below) / 2 + share.sag, model.times)

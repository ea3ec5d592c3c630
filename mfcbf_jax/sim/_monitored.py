"""The filter with its tube monitor, as a shield.

This is `cbf.tube_monitor` as a pure function, for ticks that are never late. That one stays on plain floats,
which a control loop needs for speed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barriers
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.cbf.ramp import ramp_towards
from mfcbf_jax.cbf.tube_monitor import GRACE, PLAY, RECOVERY, SLIGHT
from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.reductions import root
from mfcbf_jax.sim._parts import Shield


class _Tubes(NamedTuple):
    """‖q̇ − u‖ ≤ gain·b + floor, where b[k] = kept·b[k−1] + ‖u[k] − u[k−1]‖, after any ramp on u."""

    kept: Float[Array, " tubes"]
    gain: Float[Array, " tubes"]
    floor: Float[Array, " tubes"]
    reach: Float[Array, " tubes"]  # of the ramp, in a period
    period: float
    slight: float  # an error that is outside by less uses the grace up in proportion


class _Watch(NamedTuple):
    # Each tube is kept for the command, and for the command less its jitter.
    followed: Float[Array, "2 tubes joints"]
    budget: Float[Array, "2 tubes"]
    steady: Float[Array, " joints"]
    fastest: Float[Array, ""]
    outside: Float[Array, ""]  # seconds of the grace that are used up


def monitored(filter_step: Partial, certificate: Certificate) -> Shield:
    if not isinstance(certificate, Certificate):
        raise InputError(f"monitor must be a certificate, not {certificate!r:.60}")
    period, speed = 1 / certificate.data.rate_hz, np.array(certificate.data.speed)
    rate, gain, floor, acceleration = np.transpose(
        [(tube.rate, tube.gain, tube.floor, tube.acceleration or np.inf) for tube in certificate.tubes]
    )
    tubes = _Tubes(np.exp(-rate * period), gain, floor, acceleration * period, period, SLIGHT * speed.max())
    return Shield(Partial(_at_rest, tubes, speed), Partial(_step, filter_step, tubes), needs=("velocity",))


def _at_rest(tubes: _Tubes, speed: Array, barriers: Barriers) -> _Watch:
    budget, zero = jnp.zeros((2, len(tubes.gain))), jnp.zeros(())
    return _Watch(jnp.zeros((*budget.shape, len(speed))), budget, jnp.zeros(len(speed)), zero, zero)


def _step(
    filter_step: Partial,
    tubes: _Tubes,
    watch: _Watch,
    q: Array,
    wanted: Array,
    barriers: Barriers,
    velocity: Array,
) -> tuple:
    if not wanted.shape == velocity.shape == watch.steady.shape:
        raise InputError(f"The monitor's certificate has {len(watch.steady)} joints, not {len(wanted)}.")
    _, u, info = filter_step((), q, wanted, barriers)
    fastest = jnp.maximum(watch.fastest, jnp.abs(u).max())
    play = PLAY * fastest * len(u) ** 0.5
    steady = jnp.where(_length(u - watch.steady) <= play, watch.steady, u)
    followed = jnp.array(
        [
            [ramp_towards(now, command, reach) for now, reach in zip(ramped, tubes.reach, strict=True)]
            for ramped, command in zip(watch.followed, (u, steady), strict=True)
        ]
    )
    budget = tubes.kept * watch.budget + _length(followed - watch.followed)
    bound, calm_bound = tubes.gain * budget + tubes.floor
    bound = jnp.minimum(bound, calm_bound + (1 + 2 * tubes.gain) * play)
    excess = (_length(velocity - followed[0]) - bound).max()
    change = jnp.where(excess <= 0, -RECOVERY, jnp.minimum(excess / tubes.slight, 1))
    outside = jnp.where(
        watch.outside <= GRACE, jnp.maximum(watch.outside + tubes.period * change, 0), jnp.inf
    )
    tracks = outside <= GRACE
    info = info._replace(status=jnp.where(tracks, info.status, Status.OFF_TRACK))
    return _Watch(followed, budget, steady, fastest, outside), jnp.where(tracks, u, 0), info


def _length(vectors: Array) -> Array:
    return root((vectors**2).sum(axis=-1))

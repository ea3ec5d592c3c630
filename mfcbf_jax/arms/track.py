"""An obstacle that a tracker reports now and then, such as a hand. It is no safety rating."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import finite
from mfcbf_jax.barriers._names import Name, Names, as_names, each_name, named_pytree
from mfcbf_jax.barriers.joint_space import one_per_row
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime._opaque import Opaque
from mfcbf_jax.runtime.arrays import Numbers, fit, namespace, refuse

_FURTHEST = 30.0  # metres


@named_pytree
@dataclass(frozen=True, eq=False)
class Track:
    """Made by `tracked`: some balls, each of which grows at its `max_speed` from when it was last seen."""

    table: Opaque  # a column for each ball, and a row for each number below
    names: Names = ()

    @property
    def position(self) -> Float[Array, "3 count"]:
        return self.table.array[:3]

    @property
    def radius(self) -> Float[Array, " count"]:
        return self.table.array[3]

    @property
    def max_speed(self) -> Float[Array, " count"]:
        return self.table.array[4]

    @property
    def time(self) -> Float[Array, " count"]:
        return self.table.array[5]

    @property
    def each_name(self) -> list[str]:
        return each_name(self.names, len(self.radius), "track")

    def seen(self, position: Numbers | None, time: Numbers) -> Self:
        """After a report. None, or NaN for one ball, is a drop-out: the last sighting stays."""
        if position is None:
            return self
        report = _table(
            fit(position, self.position.T.shape, "a track's position"), self.radius, self.max_speed, time
        )
        xp = namespace(report, self.table.array)
        return replace(
            self, table=Opaque(xp.where(xp.isfinite(report).all(axis=0), report, self.table.array))
        )

    def as_of(self, time: Any) -> Self:
        """Grown by all that it may have moved. A sighting from the future, as by another clock, grows too."""
        xp = namespace(time, self.table.array)
        grown = self.radius + self.max_speed * abs(time - self.time)
        return replace(
            self, table=Opaque(xp.vstack([self.position, grown, self.max_speed, time + 0 * grown]))
        )


def tracked(
    position: Numbers, radius: Numbers, max_speed: Numbers, time: Numbers, *, name: Name = None
) -> Track:
    """One ball or many for `arm_clearance`, before which the guard has the robot at rest.

    Args:
        position: Where it was seen, in metres. Of shape (3,), or (count, 3).
        radius: Of a ball that holds it, with the tracker's worst error added.
        max_speed: The most that it can move in a second, in any direction.
        time: When it was there, on the clock that the guard gets.
        name: What messages call it: one text, or one for each.
    """
    positions = one_per_row(position, "a track's position")
    if positions.shape[-1] != 3:
        raise InputError(f"a track's position needs 3 coordinates, not {positions.shape[-1]}")
    count = positions.shape[:1]
    radii, speeds = finite(radius, count, "a track's radius"), finite(max_speed, count, "a track's max_speed")
    refuse(
        (radii < 0) | (speeds <= 0),
        "a track's radius must not be negative, and its max_speed must be positive",
    )
    table = _table(positions, radii, speeds, time)
    refuse(
        ~namespace(table).isfinite(table),
        "a track begins with a sighting, so its position and time must be finite",
    )
    return Track(Opaque(table), as_names(name, *count))


def _table(positions: Any, radii: Any, speeds: Any, time: Numbers) -> Float[Array, "6 count"]:
    refuse(
        (abs(positions) > _FURTHEST) & (abs(positions) < np.inf),
        f"a track's position is over {_FURTHEST:g} m away. It must be in metres: divide millimetres by 1000",
    )
    times = fit(time, radii.shape, "a track's time")
    return namespace(positions, radii, times).vstack([positions.T, radii, speeds, times])

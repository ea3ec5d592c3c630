"""A task for the filter: a start, a controller that ignores the obstacles, and the obstacles."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.cloud import PointCloud
from mfcbf_jax.arms.collision.clearance import ArmClearance
from mfcbf_jax.barriers.joint_space import Barrier, JointLimits
from mfcbf_jax.runtime.arrays import Numbers, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Obstacles:
    """Shapes of one kind, each moving at its velocity from time 0 `until` it stops."""

    shapes: Any
    until: Float[np.ndarray, " count"]
    names: tuple[str, ...] = field(metadata={"static": True})
    ignore: tuple[str, ...] = field(
        default=(), metadata={"static": True}
    )  # the arm's capsules that may touch

    moving: bool = field(default=True, metadata={"static": True})

    def at(self, time: Numbers) -> Any:
        if not self.moving:
            return self.shapes
        xp = namespace(time, self.until)
        until, velocity = self.until[:, None], self.shapes.velocity
        moved = self.shapes.shifted(xp.minimum(time, until) * velocity)
        return replace(moved, velocity=(time < until) * velocity)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FixedCloud:
    """A mesh or a scan. Its table has tens of megabytes, so is shared, and never stacked or copied."""

    cloud: PointCloud
    name: str = field(metadata={"static": True})
    ignore: tuple[str, ...] = field(default=(), metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `parse_scenario`. Its methods run on NumPy in a control loop and on tracers in a rollout."""

    waypoints: Float[np.ndarray, "points joints"]  # the start, then each goal
    reference_speed: Numbers
    gain: Numbers
    max_speed: Float[np.ndarray, " joints"] | None
    limits: JointLimits | None
    obstacles: tuple[Obstacles, ...]
    duration: float = field(metadata={"static": True})
    joints: tuple[int, ...] | None = field(metadata={"static": True})  # the robot's numbers for them
    cell: tuple[Obstacles, ...] = ()
    body: ArmClearance | None = None  # the arm against itself
    warnings: tuple[str, ...] = field(default=(), metadata={"static": True})
    clouds: tuple[FixedCloud, ...] = ()  # in the cell

    @property
    def arm(self) -> Arm | None:
        return self.body.arm if self.body else None

    @property
    def start(self) -> Float[Array, " joints"]:
        return self.waypoints[0]

    def reference(self, time: Numbers) -> Float[Array, " joints"]:
        """The point that travels through the waypoints at `reference_speed` and stays at the last."""
        xp = namespace(time, self.waypoints, self.reference_speed)
        legs = xp.diff(self.waypoints, axis=0)
        lengths = xp.sqrt((legs**2).sum(axis=-1) + 1e-30)
        covered = xp.clip((self.reference_speed * time - (xp.cumsum(lengths) - lengths)) / lengths, 0, 1)
        return self.start + covered @ legs

    def nominal(self, time: Numbers, q: Numbers) -> Float[Array, " joints"]:
        """gain·(reference − q), slowed to within `max_speed` without changing its direction."""
        u = self.gain * (self.reference(time) - q)
        if self.max_speed is None:
            return u
        return u / namespace(u).maximum(1, (abs(u) / self.max_speed).max())

    def barriers(self, time: Numbers = 0.0) -> list[Barrier]:
        barriers = [group.at(time) for group in self.obstacles] + ([self.limits] if self.limits else [])
        return barriers + [clearance for clearance, _ in self.clearances(time)]

    def clearances(self, time: Numbers) -> list[tuple[ArmClearance, list[Obstacles]]]:
        """The arm's barriers, each with the shapes that it keeps the arm from."""
        if self.body is None:
            return []
        clearances = []
        for ignore in dict.fromkeys([(), *(x.ignore for x in self.cell), *(x.ignore for x in self.clouds)]):
            body = self.body.exempting(ignore) if ignore else self.body
            groups = [group for group in self.cell if group.ignore == ignore]
            clouds = tuple(replace(x.cloud, names=(x.name,)) for x in self.clouds if x.ignore == ignore)
            shapes = tuple(group.at(time) for group in groups)
            clearances.append((replace(body, obstacles=shapes, clouds=clouds), groups))
        return clearances

    def coverage(self) -> str:
        """What of the arm is guarded, what is not, and why."""
        things = [(x.ignore, ", ".join(x.names)) for x in self.cell] + [
            (x.ignore, x.name) for x in self.clouds
        ]
        exempt = (f"{', '.join(parts)} may touch {names}, as you say." for parts, names in things if parts)
        return "\n".join([str(self.body.coverage()), *exempt]) if self.body else ""

    def row_names(self) -> list[str]:
        """What each of the barriers' rows keeps apart."""
        names = [name for group in self.obstacles for name in group.names]
        if self.limits:
            numbers = self.joints or range(len(self.start))
            names += [f"joint {joint}'s {side} limit" for side in ("lower", "upper") for joint in numbers]
        for clearance, groups in self.clearances(0.0):
            names += clearance.row_names([group.names for group in groups])
        return names

    @property
    def moving(self) -> bool:
        """Whether `barriers` depends on the time."""
        return any(group.moving for group in self.obstacles + self.cell)

"""The three parts of a closed loop. Each is a pair of pure functions, `init` and `step`.

They are pytrees. The arguments that a `jax.tree_util.Partial` binds are their leaves, so parts that differ
only in those numbers share compiled code, and can be stacked for `vmap`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import fit, refuse

VELOCITY, POSITION = "velocity", "position"
_STATIC = {"static": True}
Part = TypeVar("Part", bound=type)


def _pytree(kind: Part) -> Part:
    """As `register_dataclass`, but JAX, which rebuilds trees with any leaves, bypasses the checks."""
    static = [x.name for x in fields(kind) if x.metadata]
    traced = [x.name for x in fields(kind) if not x.metadata]

    def flatten(part: Any) -> tuple[list, tuple]:
        return [getattr(part, name) for name in traced], tuple(getattr(part, name) for name in static)

    def unflatten(settings: tuple, children: Any) -> Any:
        part: Any = object.__new__(kind)
        vars(part).update(zip(traced + static, (*children, *settings), strict=True))
        return part

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


@_pytree
@dataclass(frozen=True, eq=False)
class Plant:
    """A simulated robot, written with `jax.numpy`.

    Attributes:
        init: `init(q, key) -> state`: at rest at q. A plant with noise keeps the key in its state.
        step: `step(state, u) -> (state, q, velocity)`: hold the command for one period. q is the true one.
        period: Seconds from one command to the next.
        command: What `u` is: "velocity" or "position". Unless it says, a plant takes what the shield gives.
        read: `read(state) -> q`: the position as the sensor reports it, if that is not the true one.
        target: `target(state) -> q`: the target that holds a servo where `init` put it, if it sags.
        acceleration: The limit at which it ramps a command on the leading joint, as speedJ does.
        joints: Their number, if it is fixed.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]
    period: Any
    command: str | None = field(default=None, metadata=_STATIC)
    read: Callable[..., Any] | None = None
    target: Callable[..., Any] | None = None
    acceleration: Any = np.inf
    joints: int | None = field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        _check(self, "init", "step", *(name for name in ("read", "target") if vars(self)[name] is not None))
        period = fit(self.period, (), "A plant's period")
        refuse(~((period > 0) & (period < np.inf)), f"A plant's period must be positive, not {self.period}.")
        limit = fit(self.acceleration, (), "A plant's acceleration")
        refuse(~(limit > 0), f"A plant's acceleration must be positive, not {self.acceleration}.")


@_pytree
@dataclass(frozen=True, eq=False)
class Controller:
    """A controller that keeps state or sees the velocity. Any other is just a function of (t, q).

    Attributes:
        init: `init(q, key) -> state`.
        step: `step(state, t, q, velocity) -> (state, wanted)`.
        command: What `wanted` is: "velocity" or "position". Unless it says, it is what the plant takes.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]
    command: str | None = field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        _check(self, "init", "step")


@_pytree
@dataclass(frozen=True, eq=False)
class Shield:
    """Whatever stands between the controller and the plant: the filter, the guard, or one of your own.

    Attributes:
        init: `init(barriers) -> state`.
        step: `step(state, q, wanted, barriers) -> (state, u, info)`. `info` is any pytree, or None.
        command: What `wanted` and `u` are: "velocity" or "position". On a plant that takes positions, a
            shield of velocities acts on the target's velocity.
        needs: Further keyword arguments that it takes: "time" and "velocity" in `step`, and "target", the one
            that stands at the start or None, in `init`.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]
    command: str = field(default=VELOCITY, metadata=_STATIC)
    needs: tuple[str, ...] = field(default=(), metadata=_STATIC)

    def __post_init__(self) -> None:
        _check(self, "init", "step")
        vars(self)["needs"] = (self.needs,) if isinstance(self.needs, str) else tuple(self.needs)
        if not set(self.needs) <= {"time", "velocity", "target"}:
            raise InputError(f"A shield may need time, velocity and target, not {self.needs}.")

    def needed(self, **offered: Any) -> dict[str, Any]:
        return {name: value for name, value in offered.items() if name in self.needs}


def as_partial(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


def is_own_code(tree: Any) -> bool:
    """Whether every function in the tree is this package's."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Partial))
    return all(
        str(getattr(node.func, "__module__", "")).startswith("mfcbf_jax.")
        and is_own_code((node.args, node.keywords))
        for node in nodes
        if isinstance(node, Partial)
    )


def _check(part: Any, *functions: str) -> None:
    kind = type(part).__name__.lower()
    if part.command not in (None, VELOCITY, POSITION):
        raise InputError(f'A {kind}\'s command is "velocity" or "position", not {part.command!r}.')
    for name in functions:
        if not callable(function := getattr(part, name)):
            raise InputError(f"A {kind}'s {name} must be a function, not {function!r:.60}.")
        vars(part)[name] = as_partial(function)

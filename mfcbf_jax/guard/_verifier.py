"""The verifier, which alone lets a command out. docs/guard.md proves its theorem against this file.

Whatever else in the guard chooses a command only proposes it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfcbf_jax.barriers.path_bounds import PathBound, Paths
from mfcbf_jax.guard.model import VERTICES, Model
from mfcbf_jax.guard.stopping import seconds_to_rest
from mfcbf_jax.runtime.reductions import every

Lows = Float[Array, "2 rows"]  # a lower bound on each h: anywhere on the stopping paths, and where they rest


class Check(NamedTuple):
    """What a command is held to at one tick."""

    model: Model
    sent: Float[Array, " n"]  # the last command
    seconds: Float[Array, ""]  # since then
    paths_of: Callable[[Array], Paths]  # where the robot may go, if it is sent a command and then stopped
    bounds: Sequence[PathBound]
    required: Lows  # zero, but for a boundary that the robot is leaving or giving way to


def verify(check: Check, command: Array) -> tuple[Bool[Array, ""], Lows]:
    """Whether `command` may be sent, and by how much each row exceeds what is required. NaN never passes."""
    model, paths = check.model, check.paths_of(command)
    room = lows([values for values, _ in along(model, check.bounds, paths, command)]) - check.required
    rounding = 16 * jnp.finfo(command.dtype).eps * model.max_speed
    within_speed = jnp.abs(command) <= model.max_speed
    within_ramp = jnp.abs(command - check.sent) <= model.acceleration * check.seconds + rounding
    return every(within_speed & within_ramp) & every(every(room >= 0)), room


class Search(Protocol):
    """An untrusted source of commands, as a pytree. It must end."""

    @property
    def proposal(self) -> Array: ...
    @property
    def done(self) -> Array: ...


def let_out(
    verdict: Callable[[Array], tuple[Array, Any]],
    stop: Array,
    search: Search,
    told: Callable[[Any, Array, Any], tuple[Any, Array]],
) -> Array:
    """The last proposal that passed and that the search chose; failing that, `stop`.

    Args:
        verdict: `verify`, for this tick's check.
        stop: The next command on the stopping path that was last verified.
        told: From the search and the verdict on its proposal to the next search, and whether it chooses it.
    """

    def attempt(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, command = carry
        passed, room = verdict(search.proposal)
        following, chosen = told(search, passed, room)
        return following, jnp.where(passed & chosen, search.proposal, command)

    return jax.lax.while_loop(lambda carry: ~carry[0].done, attempt, (search, stop))[1]


def along(model: Model, bounds: Sequence[PathBound], paths: Paths, command: Array) -> list[tuple[Array, Any]]:
    """Each bound on the command's stopping paths. A separation must last until the robot is at rest."""
    until_rest = paths._replace(time=jnp.full_like(paths.time, seconds_to_rest(model, command)))
    return [bound.along(until_rest if bound.separation else paths) for bound in bounds]


def lows(values: Sequence[Float[Array, "rows vertices"]]) -> Lows:
    """From each barrier's lower bounds at the vertices of the two stopping paths."""
    parts = (jnp.stack([x.min(axis=1), jnp.minimum(x[:, VERTICES - 1], x[:, -1])]) for x in values)
    return jnp.concatenate([jnp.zeros((2, 0)), *parts], axis=1)

"""The guard's two compiled routines, which take and return one vector of doubles each.

Each array that crosses into JAX costs microseconds. The obstacle motion estimate is apart from the tick, so
that a guard whose barriers stay as they are pays nothing for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfcbf_jax.barriers.joint_space import Barrier, CustomBarrier, parts_of
from mfcbf_jax.guard._clock import read_clock
from mfcbf_jax.guard.model import Model
from mfcbf_jax.guard.obstacle_motion import watch
from mfcbf_jax.guard.tick import GuardState, _tick
from mfcbf_jax.runtime._opaque import with_opaque, without_opaque
from mfcbf_jax.runtime.low_latency import aligned_zeros, compile_for_latency, is_plain_arithmetic
from mfcbf_jax.runtime.packing import form_of, packer


class Kernel(NamedTuple):
    """`run` reads `inputs`, whose parts are views of one vector. It takes the barriers' opaque arrays."""

    run: Callable[..., np.ndarray]
    inputs: Any


class TickInputs(NamedTuple):
    q: Any
    wanted: Any
    velocity: Any
    time: Any
    scene: Any  # the barriers, which of them have moved, and whether one has jumped
    state: Any


class WatchInputs(NamedTuple):
    clock: Any  # the state's time, its repeated seconds, and the caller's time
    barriers: Any
    seen: Any


def scene_of(barriers: tuple[Barrier, ...]) -> tuple:
    return barriers, np.zeros(len(barriers), bool), np.False_


def tick_kernel(model: Model, barriers: tuple[Barrier, ...], state: GuardState) -> Kernel:
    """It returns u, q, `wanted`, the place of rest, h_min, the status, the error share and the state."""
    zero, (barriers, opaque) = np.zeros(len(state.sent)), without_opaque(parts_of(barriers))
    (scene, unpack_scene), (at_rest, unpack_state) = packer(scene_of(barriers)), packer(state)
    # These two tables are too large to copy out of a vector.
    tables, unpack_model = packer(replace(model, pulses=None, coasting=None))
    packed, ends = _vector_of(zero, zero, zero, zero[:1], scene, at_rest)

    def run(packed: Array, tables: Array, pulses: Array, coasting: Array, *opaque: Array) -> Array:
        given = TickInputs(*jnp.split(packed, ends))
        model, state = (
            replace(unpack_model(tables), pulses=pulses, coasting=coasting),
            unpack_state(given.state),
        )
        barriers, moved, jumped = unpack_scene(given.scene)
        barriers, clock = (
            with_opaque(barriers, opaque),
            read_clock(model, state.time, state.repeated, given.time[0]),
        )
        state, u, info, rest = _tick(
            model, state, given.q, given.wanted, barriers, given.velocity, clock, moved, jumped
        )
        return _flat((u, given.q, given.wanted, rest, info[:3], state))

    fixed = tables, model.pulses, model.coasting
    return Kernel(_compiled(run, packed, fixed, model, barriers, opaque), TickInputs(*np.split(packed, ends)))


def watch_kernel(model: Model, barriers: tuple[Barrier, ...], seen: Any) -> Kernel:
    """It returns whether a barrier moves unannounced, the tick's `scene`, and the next `seen`."""
    (numbers, unpack_barriers), (tracks, unpack_seen) = packer(barriers), packer(seen)
    tables, unpack_model = packer(replace(model, pulses=None, coasting=None))
    packed, ends = _vector_of(np.zeros(3), numbers, tracks)

    def run(packed: Array, tables: Array) -> Array:
        given, model = WatchInputs(*jnp.split(packed, ends)), unpack_model(tables)
        elapsed, first = read_clock(model, *given.clock).elapsed, jnp.isnan(given.clock[0])
        seen, moving, unannounced, jumped = watch(
            model, unpack_seen(given.seen), parts_of(unpack_barriers(given.barriers)), elapsed, first
        )
        return _flat((unannounced, moving, seen.moved, jumped, seen))

    # Barriers that hold no numbers cannot move, and XLA aborts on a routine that computes nothing.
    compiled = (
        _compiled(run, packed, (tables,), model, barriers)
        if len(numbers)
        else partial(np.zeros, len(barriers) + 2)
    )
    return Kernel(compiled, WatchInputs(*np.split(packed, ends)))


def views(like: Any, numbers: np.ndarray) -> Any:
    """A tree such as `like`, whose leaves are the parts of `numbers`."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(numbers, np.cumsum([np.size(leaf) for leaf in leaves[:-1]], dtype=int))
    return jax.tree.unflatten(structure, [x.reshape(np.shape(y)) for x, y in zip(parts, leaves, strict=True)])


def _vector_of(*parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = np.cumsum([len(part) for part in parts])
    return np.concatenate(parts, out=aligned_zeros(ends[-1])), ends[:-1]


def _flat(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def _compiled(
    run: Callable, packed: np.ndarray, fixed: tuple, model: Model, barriers: tuple, opaque: Sequence = ()
) -> Callable:
    custom, zero = [x for x in barriers if isinstance(x, CustomBarrier)], np.zeros(len(model.max_speed))
    own_code = all(type(barrier).__module__.startswith("mfcbf_jax.") for barrier in barriers)
    # A user's function may read values that have changed since it was last compiled.
    key = (run.__qualname__, form_of((model, barriers, opaque))) if own_code and not custom else None
    one_kernel = own_code and all(is_plain_arithmetic(barrier.rows, zero) for barrier in custom)
    return compile_for_latency(run, packed, one_kernel, fixed, key, opaque=opaque)

"""The one closed loop: read the plant, ask the controller, shield its command, step the plant."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mfcbf_jax.barriers.joint_space import Barriers, barrier_rows
from mfcbf_jax.cbf.command import Status
from mfcbf_jax.errors import InputError
from mfcbf_jax.runtime.arrays import Numbers, as_floats, fit, namespace, refuse
from mfcbf_jax.runtime.reductions import least
from mfcbf_jax.sim._parts import POSITION, VELOCITY, Controller, Plant, Shield, as_partial
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim._shields import AnyShield, as_shield, for_jogging, no_state

_CONTROLLERS_STREAM = 2**31 - 1  # folded into the key, of which a plant takes a stream for each tick


class Run(NamedTuple):
    """A simulated run. Row k holds the command sent at that tick, and the state just before it.

    Attributes:
        time: Seconds since the start.
        q: The true position.
        velocity: As the plant's `step` gave it.
        wanted: What the controller asked for: a velocity, or a target if the plant takes positions.
        command: What the plant was sent.
        h: The least of the barriers' values at the true q, whatever the shield says.
        info: The shield's, with a row for each tick.
        reading: The position that the controller and the shield saw.
    """

    time: Float[Array, " ticks"]
    q: Float[Array, "ticks joints"]
    velocity: Float[Array, "ticks joints"]
    wanted: Float[Array, "ticks inputs"]
    command: Float[Array, "ticks inputs"]
    h: Float[Array, " ticks"]
    info: Any
    reading: Float[Array, "ticks joints"]

    @property
    def status(self) -> Int[Array, " ticks"]:
        """The shield's `info.status`. Without one, PASSED where it changed nothing, and else FILTERED."""
        return status_of(self.info, self.wanted, self.command)


class ClosedLoopState(NamedTuple):
    tick: Int[Array, ""]
    plant: Any
    controller: Any
    shield: Any
    q: Float[Array, " joints"]
    velocity: Float[Array, " joints"]
    target: Float[Array, " joints"] | None  # the one that stands, if any part deals in positions


class ClosedLoop(NamedTuple):
    """Made by `closed_loop`."""

    plant: Plant
    controller: Controller
    shield: Shield
    barriers: Callable[[Array], Barriers]

    def init(self, start: Numbers, key: PRNGKeyArray) -> ClosedLoopState:
        plant, controller, shield, barriers = self
        q = jnp.asarray(start, float)
        if plant.joints not in (None, len(q)):
            raise InputError(f"The plant has {plant.joints} joints, but its start has {len(q)}.")
        state = _call("plant's init", plant.init, q, key)
        known = None if plant.target is None else _vector("plant's target", plant.target(state), q.shape)
        own_key = jax.random.fold_in(key, _CONTROLLERS_STREAM)
        states = (
            state,
            _call("controller's init", controller.init, self.reading(state, q), own_key),
            _call("shield's init", shield.init, barriers(jnp.zeros(())), **shield.needed(target=known)),
        )
        target = q if known is None else known
        positions = POSITION in (plant.command, controller.command, shield.command)
        plant_state, controller_state, shield_state = jax.tree.map(_in_current_precision, states)
        return ClosedLoopState(
            jnp.zeros((), int),
            plant_state,
            controller_state,
            shield_state,
            q,
            jnp.zeros_like(q),
            target if positions else None,
        )

    def step(self, now: ClosedLoopState) -> tuple[ClosedLoopState, Run]:
        """One tick: the next state, and this tick's row."""
        plant, controller, shield, barriers_at = self
        time, reading = now.tick * plant.period, self.reading(now.plant, now.q)
        barriers = barriers_at(time)

        def converted(value: Array, given: str | None, taken: str | None) -> Array:
            if given == taken:
                return value
            assert now.target is not None
            moved = taken == POSITION
            return now.target + plant.period * value if moved else (value - now.target) / plant.period

        controller_state, wanted = _step(
            "controller", "state, wanted", controller, now.controller, time, reading, now.velocity
        )
        wanted = _vector("controller's command", wanted, None if now.target is None else now.q.shape)
        asked = converted(wanted, controller.command, shield.command)
        shield_state, u, info = shield_step(
            shield, now.shield, reading, asked, barriers, time=time, velocity=now.velocity
        )
        command = converted(u, shield.command, plant.command)
        plant_state, q, velocity = _step("plant", "state, q, velocity", plant, now.plant, command)

        later = ClosedLoopState(
            now.tick + 1,
            plant_state,
            controller_state,
            shield_state,
            _vector("plant's q", q, now.q.shape),
            _vector("plant's velocity", velocity, now.q.shape),
            None if now.target is None else converted(u, shield.command, POSITION),
        )
        wanted, h = (
            converted(wanted, controller.command, plant.command),
            least(barrier_rows(barriers, now.q).h),
        )
        return later, Run(time, now.q, now.velocity, wanted, command, h, info, reading)

    def run(self, start: Numbers, key: PRNGKeyArray, ticks: int) -> Run:
        return jax.lax.scan(lambda now, _: self.step(now), self.init(start, key), length=ticks)[1]

    def summarise(self, start: Numbers, key: PRNGKeyArray, ticks: Any, add: Callable, summary: Any) -> Any:
        """Keep only `summary = add(summary, row, next q)` of each tick. Here `ticks` may be traced."""

        def tick(_: Array, carry: tuple) -> tuple:
            later, row = self.step(carry[0])
            return later, add(carry[1], row, later.q)

        return jax.lax.fori_loop(0, ticks, tick, (self.init(start, key), summary))[1]

    def reading(self, state: Any, q: Array) -> Array:
        if self.plant.read is None:
            return q
        return _vector("plant's reading", _call("plant's read", self.plant.read, state), q.shape)


def closed_loop(
    plant: AnyPlant,
    controller: Controller | Callable[[Array, Array], Array],
    shield: AnyShield | None,
    barriers: Barriers | Callable[[Array], Barriers],
) -> ClosedLoop:
    """The parts joined, each with its kind of command settled."""
    plant, controller, joined = as_plant(plant), as_controller(controller), as_shield(shield)
    command = plant.command or joined.command
    if (controller.command or command) == VELOCITY:
        joined = for_jogging(joined)
    return ClosedLoop(
        replace(plant, command=command),
        replace(controller, command=controller.command or command),
        replace(joined, command=command) if shield is None else joined,
        barriers if callable(barriers) else lambda _: barriers,
    )


def simulate(
    plant: Plant,
    controller: Controller | Callable[[Array, Array], Array],
    shield: Shield | None,
    barriers: Barriers | Callable[[Array], Barriers],
    start: Numbers,
    seconds: float,
    key: PRNGKeyArray | None = None,
) -> Run:
    """Run a controller on a plant, behind a shield. It works under `jit`, `vmap` and `grad`.

    Args:
        plant: Yours, or one from `velocity_plant` or `servo_plant`.
        controller: `controller(t, q)`, which gives what the plant takes; or a `Controller`.
        shield: From `filter_shield` or `guard_shield`; yours; or None, which lets every command through.
        barriers: As for `filter_command`, or a function of the time that gives them.
        start: The position at which the plant stands at rest.
        seconds: The length of the run. It and the plant's period set the number of rows, so cannot be traced.
        key: For the plant's and the controller's noise; by default `jax.random.key(0)`.
    """
    loop, key = closed_loop(plant, controller, shield, barriers), jax.random.key(0) if key is None else key
    return loop.run(checked_start(start), key, _ticks_in(seconds, loop.plant.period))


def checked_start(start: Numbers) -> Any:
    q = as_floats(start, "start")
    if q.ndim != 1 or not q.size:
        raise InputError(f"start must hold one number for each joint, not shape {q.shape}.")
    refuse(~namespace(q).isfinite(q), f"start must be finite, not {q}.")
    return q


def _ticks_in(seconds: Numbers, period: Numbers) -> int:
    ticks = fit(seconds, (), "seconds") / fit(period, (), "period")
    if isinstance(ticks, jax.core.Tracer):
        raise InputError(
            "seconds and the plant's period set the number of ticks, so they cannot be traced. Make the "
            "plant inside the function that is compiled or mapped, or close over it."
        )
    if not 0.5 < ticks < np.inf:
        raise InputError(f"A run must last from one period, {float(period):g} s, not {seconds}.")
    return round(float(ticks))


def as_controller(controller: Any, command: str | None = None) -> Controller:
    """A `Controller` as it is, or that of a function of (t, q) which gives this kind of `command`."""
    if isinstance(controller, Controller):
        return controller
    if not callable(controller):
        raise InputError(
            f"The controller must be a function of (t, q) or a Controller, not {controller!r:.60}."
        )
    return Controller(no_state, Partial(_stateless_step, as_partial(controller)), command)


def by_velocities(function: Callable[..., Any]) -> Controller:
    """A controller that gives velocities. On a plant that takes positions, they move the standing target."""
    return as_controller(function, VELOCITY)


def shield_step(
    shield: Shield, state: Any, q: Array, wanted: Array, barriers: Barriers, **read: Any
) -> tuple:
    """The shield's step, given those of `read` that it needs, and checked."""
    state, u, info = _step(
        "shield", "state, u, info", shield, state, q, wanted, barriers, **shield.needed(**read)
    )
    return state, _vector("shield's command", u, wanted.shape), info


def status_of(info: Any, wanted: Array, command: Array) -> Array:
    """For one tick or for a row of them. A shield's own `status` must be whole numbers, as `Status` is."""
    same = (command == wanted).all(axis=-1)
    told = info.get("status") if isinstance(info, dict) else getattr(info, "status", None)
    if (
        told is not None
        and np.shape(told) == np.shape(same)
        and jnp.issubdtype(jnp.result_type(told), np.integer)
    ):
        return told
    return namespace(same).where(same, Status.PASSED, Status.FILTERED)


def _stateless_step(function: Partial, state: tuple, time: Array, q: Array, velocity: Array) -> tuple:
    return state, function(time, q)


def _call(name: str, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    try:
        return function(*arguments, **named)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {name} cannot be compiled: write it with jax.numpy in place of NumPy and math, and with "
            "jnp.where in place of if."
        ) from error


def _step(name: str, results: str, part: Any, state: Any, *arguments: Any, **named: Any) -> tuple:
    """The part's step, checked to return its `results` and a state of the form that it was given."""
    found = _call(f"{name}'s step", part.step, state, *arguments, **named)
    if not isinstance(found, tuple | list) or len(found) != len(results.split()):
        raise InputError(f"The {name}'s step must return ({results}), not {_shapes(found)}.")
    if _shapes(found[0]) != _shapes(state):
        raise InputError(
            f"The {name}'s state changes its form: init gave {_shapes(state)}, step {_shapes(found[0])}."
        )
    return tuple(found)


def _shapes(tree: Any) -> str:
    return repr(jax.tree.map(lambda leaf: f"array{list(np.shape(leaf))}", tree)).replace("'", "")


def _vector(name: str, value: Any, shape: tuple[int, ...] | None) -> Array:
    vector = jnp.asarray(as_floats(value, f"The {name}"), float)
    if vector.ndim != 1 or shape not in (None, vector.shape):
        expected = "one number for each input" if shape is None else f"shape {shape}"
        raise InputError(f"The {name} must have {expected}, not shape {vector.shape}.")
    return vector


def _in_current_precision(leaf: Any) -> Any:
    """A state made of singles would change its type at the first step in double precision."""
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf, float) if floating else leaf

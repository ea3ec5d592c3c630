"""Random closed-loop trials against virtual obstacles. Positions are relative to the start, at rest."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mfcbf_jax.barriers.joint_space import Barrier, half_space, sphere
from mfcbf_jax.sim._closed_loop import Run, by_velocities, closed_loop
from mfcbf_jax.sim._parts import Plant, Shield
from mfcbf_jax.sim._plants import AnyPlant, as_plant
from mfcbf_jax.sim._shields import filter_shield

KINDS = ("a goal behind a sphere", "jogging at a sphere", "jogging along a wall", "jogging into a corner")
_JOGS = 64
_BATCH = 128  # one size, so one compilation
_FAR = 1e3  # in units of the trial's size: where an unused obstacle goes

Values = Array | np.ndarray


class Scale(NamedTuple):
    """What sets the size and the length of a trial."""

    speed: Float[np.ndarray, " joints"]
    alpha: float
    margin: float
    rise: float  # seconds that the robot takes to reach full speed

    @property
    def run_up(self) -> float:
        """Seconds at full speed to an obstacle, enough to be at that speed when the filter steps in."""
        return 1 / self.alpha + self.rise

    @property
    def seconds(self) -> float:
        return 4 * self.run_up + self.margin / float(self.speed.min())

    @property
    def reach(self) -> Float[np.ndarray, " joints"]:
        """How far each joint may go from the start."""
        return 2 * self.speed * self.run_up + self.margin


class Trial(NamedTuple):
    kind: Values  # an index into KINDS
    center: Values
    radius: Values
    normals: Values  # two walls, safe where normal·q ≥ offset
    offsets: Values
    goal: Values
    jogs: Values  # commands, each held for `hold` seconds
    hold: Values


class Outcome(NamedTuple):
    least_h: Values
    arrival: Values  # seconds to the goal; inf if there was none or it was not reached


def draw_trial(random: np.random.Generator, scale: Scale, shortest_hold: float = 0.2) -> Trial:
    """The kinds are equally likely. A trial holds each of its jogs for `shortest_hold` to 2 run-ups."""
    n, kind = len(scale.speed), random.integers(len(KINDS))

    def at_full_speed(directions: np.ndarray) -> np.ndarray:
        return directions / np.abs(directions / scale.speed).max(-1, keepdims=True)

    heading = at_full_speed(random.normal(size=n) * scale.speed)
    ahead, pace = heading / np.linalg.norm(heading), np.linalg.norm(heading)
    aside = random.normal(size=n)
    aside -= ahead * (aside @ ahead)
    aside = aside / np.linalg.norm(aside) if n > 1 else 0 * aside
    size = pace * scale.run_up
    gap = size * random.uniform(0.8, 1.2) + scale.margin

    radius = size * random.uniform(0.1, 0.4)
    center = ahead * (gap + radius) + aside * radius * random.uniform(0.1, 0.6)
    # A wall is met at up to 45° from head-on; a corner's two open by 60° to 140°.
    tilts = np.radians(
        random.uniform(20, 60) * np.array([1, -1]) if kind == 3 else [random.uniform(0, 45), 0]
    )
    normals = -(np.cos(tilts)[:, None] * ahead + np.sin(tilts)[:, None] * aside)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = (gap - scale.margin) * normals @ ahead - scale.margin
    wander = random.normal(size=(_JOGS, n)) * scale.speed / np.linalg.norm(scale.speed)
    jogs = at_full_speed(ahead + wander)
    jogs[0] = heading
    return Trial(
        kind=np.asarray(kind),
        center=center if kind < 2 else center * _FAR,
        radius=np.asarray(radius),
        normals=normals,
        offsets=offsets * np.where([kind >= 2, kind == 3], 1, _FAR),
        goal=ahead * (gap + 2 * radius + scale.margin + 0.3 * size),
        jogs=jogs,
        hold=np.asarray(scale.run_up * np.exp(random.uniform(np.log(shortest_hold), np.log(2)))),
    )


def barriers(trial: Trial) -> list[Barrier]:
    return [sphere(trial.center, trial.radius), half_space(trial.normals, trial.offsets)]


def nominal(trial: Trial, scale: Scale, t: float | Array, q: Values) -> Values:
    """The command that the filter is asked for. It is NumPy for NumPy, so that a control loop can call it."""
    xp = q.__array_namespace__()
    pull = (trial.goal - q) * 2 / scale.run_up
    to_goal = pull / xp.maximum(1, xp.abs(pull / scale.speed).max())
    return xp.where(trial.kind == 0, to_goal, trial.jogs[xp.asarray(t / trial.hold).astype(int) % _JOGS])


def outcome_of(trial: Trial, time: Values, q: Values) -> Outcome:
    """Of a recorded path, `q` with a row for each `time`."""
    xp = q.__array_namespace__()
    to_sphere = xp.linalg.norm(q - trial.center, axis=1) - trial.radius
    h = xp.minimum(to_sphere, (q @ trial.normals.T - trial.offsets).min(1))
    there = (trial.kind == 0) & (xp.linalg.norm(trial.goal - q, axis=1) < 0.05 * xp.linalg.norm(trial.goal))
    return Outcome(h.min(initial=np.inf), xp.where(there, time, np.inf).min(initial=np.inf))


def run_filter_trials(
    plant: AnyPlant,
    trials: Sequence[Trial],
    scale: Scale,
    alpha: float,
    margin: float,
    key: PRNGKeyArray,
    seconds: float | None = None,
    limit_speed: bool = True,
) -> Outcome:
    """Run the `trials`, many at once, behind a filter with this α and margin."""
    ticks, outcomes = int(np.ceil((seconds or scale.seconds) / plant.period)), []
    shield = filter_shield(float(alpha), float(margin), scale.speed if limit_speed else None)
    with jax.enable_x64(True):
        for at in range(0, len(trials), _BATCH):
            rows = np.minimum(np.arange(at, at + _BATCH), len(trials) - 1)
            batch = Trial(*map(np.stack, zip(*(trials[row] for row in rows), strict=True)))
            keys = jax.random.split(jax.random.fold_in(key, at), _BATCH)
            outcomes.append(_run(as_plant(plant), shield, batch, scale, keys, ticks))
    return Outcome(*(np.concatenate(parts)[: len(trials)] for parts in zip(*outcomes, strict=True)))


@jax.jit
def _run(
    plant: Plant, shield: Shield, trials: Trial, scale: Scale, keys: PRNGKeyArray, ticks: Array
) -> Outcome:
    def run(trial: Trial, key: PRNGKeyArray) -> Outcome:
        def add(so_far: Outcome, row: Run, _: Array) -> Outcome:
            return jax.tree.map(jnp.minimum, so_far, outcome_of(trial, row.time, row.q[None]))

        loop = closed_loop(plant, by_velocities(partial(nominal, trial, scale)), shield, barriers(trial))
        nothing = Outcome(jnp.array(jnp.inf), jnp.array(jnp.inf))
        return loop.summarise(jnp.zeros(len(scale.speed)), key, ticks, add, nothing)

    return jax.vmap(run)(trials, keys)

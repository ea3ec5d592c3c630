"""Random trials that try to make a robot cross. Positions are relative to the start, at rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfcbf_jax.barriers.joint_space import Barrier, custom_barrier, half_space, sphere
from mfcbf_jax.runtime.arrays import namespace

SHAPES = ("wall", "wedge", "ball", "keep-in ball", "bowl", "thin post")
COMMANDS = ("a goal behind it", "jogging", "circling", "shaking", "chasing the boundary")
POST_RADIUS = 0.005  # seconds of travel at full speed
_STEPS = 64  # in a table of commands, which repeats
_FAR = 1e3  # in units of the trial's size: where an unused obstacle goes
_KEEP_IN, _BOWL, _POST = 3, 4, 5
_FLAT, _STEEP = 0.03, 20  # two ways for an h not to be a distance: min(d, 0.03) and tanh(20 d)

Values = Array | np.ndarray


class HazardScale(NamedTuple):
    """What sets the size and the length of a trial."""

    speed: Float[np.ndarray, " joints"]
    rise: float  # seconds that the robot takes to reach full speed

    @property
    def size(self) -> float:
        return float(self.speed.max()) * (self.rise + 0.1)

    @property
    def seconds(self) -> float:
        return 3 * self.rise + 0.5


class Hazard(NamedTuple):
    shape: Values  # an index into SHAPES
    command: Values  # into COMMANDS
    axes: Values  # the way to the obstacle, and one across it
    center: Values
    radius: Values
    normals: Values  # two walls, safe where normal·q ≥ offset
    offsets: Values
    warp: Values  # 0: h is a distance; 1: it is cut off; 2: it saturates
    goal: Values
    table: Values  # commands, each held for `hold` seconds
    hold: Values
    greed: Values  # how much of the command heads straight for the nearest boundary
    pose: Values  # where a plant starts


def random_hazard(random: np.random.Generator, scale: HazardScale) -> Hazard:
    """Every shape and every kind of command is equally likely."""
    n, size, shape, command = (
        len(scale.speed),
        scale.size,
        random.integers(len(SHAPES)),
        random.integers(len(COMMANDS)),
    )

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    ahead, aside = (
        np.linalg.qr(random.normal(size=(max(n, 2), 2)))[0].T if n > 1 else np.array([[1.0], [0.0]])
    )
    ahead = ahead * random.choice([-1, 1])
    gap, radius = size * between(0.1, 1.2), size * between(0.15, 1.5)
    if shape == _POST:
        radius = POST_RADIUS * float(scale.speed.max())
    center = ahead * (gap + radius) + aside * radius * random.uniform(0, 0.9)
    if shape in (_KEEP_IN, _BOWL):
        center = ahead * (gap if shape == _BOWL else -radius * random.uniform(0, 0.7))
    # A wedge opens by 20° to 140°.
    tilts = np.radians(
        random.uniform(20, 80) * np.array([1, -1]) if shape == 1 else [random.uniform(0, 60), 0]
    )
    normals = -(np.cos(tilts)[:, None] * ahead + np.sin(tilts)[:, None] * aside)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = np.where([shape <= 1, shape == 1], gap * normals @ ahead, -_FAR * size)

    steps, noise = np.arange(_STEPS)[:, None], random.normal(size=(_STEPS, n)) / np.sqrt(n)
    hold = scale.rise * between(0.05, 2)
    table = ahead + 1.5 * noise
    if command == 2:
        angle, hold = 2 * np.pi * steps / 16, hold / 4
        table = np.cos(angle) * ahead + np.sin(angle) * aside + random.uniform(0, 0.5) * ahead
    elif command == 3:
        table = (-1) ** steps * np.sign(noise[0]) + random.uniform(0.1, 1.5) * ahead
    greed = between(0.3, 3) if command == 4 else 0.0
    warp = random.integers(3) if shape >= _KEEP_IN else 0
    goal = ahead * (gap + 3 * size) + aside * (center @ aside)
    parts = shape, command, [ahead, aside], center, radius, normals, offsets, warp, goal, table, hold, greed
    return Hazard._make(map(np.asarray, (*parts, random.uniform(-0.5, 0.5, n))))


def mutated(random: np.random.Generator, hazard: Hazard) -> Hazard:
    """The same obstacle under other commands, for a search."""
    changed = random.random((_STEPS, 1)) < random.uniform(0.1, 1)
    return hazard._replace(
        command=np.maximum(hazard.command, 1),
        table=hazard.table + changed * random.uniform(0.1, 1.5) * random.normal(size=hazard.table.shape),
        hold=hazard.hold * np.exp(random.normal(0, 0.3)),
        greed=np.abs(hazard.greed + random.normal(0, 0.3)),
    )


def wall_hazard(scale: HazardScale, normal: np.ndarray, distance: float, command: np.ndarray) -> Hazard:
    """One steady command at a wall that is `distance` along `normal`."""
    drawn = random_hazard(np.random.default_rng(0), scale)
    return drawn._replace(
        shape=0 * drawn.shape,
        command=0 * drawn.command + 1,
        axes=np.array([normal, command - normal * (command @ normal)]),
        normals=-np.array([normal, normal]),
        offsets=-np.array([distance, _FAR]),
        table=np.tile(command, (_STEPS, 1)),
        greed=np.zeros(()),
        pose=np.zeros(len(normal)),
    )


def barriers(hazard: Hazard) -> list[Barrier]:
    """Of the same kinds and sizes for every hazard, so that one compiled guard serves all."""
    ball = sphere(hazard.center + hazard.axes[0] * (hazard.shape != 2) * _FAR, hazard.radius)
    bent = custom_barrier(_warped, hazard.shape, hazard.axes, hazard.center, hazard.radius, hazard.warp)
    return [ball, half_space(hazard.normals, hazard.offsets), bent]


def clearance(hazard: Hazard, q: Values) -> Any:
    """The distance to the nearest boundary; roughly so in a bowl. No code of the barriers computes it."""
    xp = namespace(q, hazard.center)
    ball = xp.where(hazard.shape == 2, _length(q - hazard.center) - hazard.radius, _FAR)
    bent = _bent(q, hazard.shape, hazard.axes, hazard.center, hazard.radius)
    return xp.minimum(xp.minimum(ball, bent), ((hazard.normals * q).sum(axis=1) - hazard.offsets).min())


def wanted_command(hazard: Hazard, speed: Values, time: Any, q: Values) -> Any:
    """Always at full speed, unless the table holds a slower steady command."""
    xp = namespace(q, hazard.center)
    listed = hazard.table[xp.asarray(time / hazard.hold).astype(int) % _STEPS]
    # Away from a ball's centre or a bowl's axis, and towards anything else.
    offset = q - hazard.center
    way = xp.where(
        hazard.shape == _KEEP_IN, offset, xp.where(hazard.shape == _BOWL, q + hazard.center, -offset)
    )
    way = xp.where(hazard.shape <= 1, hazard.axes[0], way / (_length(way) + 1e-12))
    command = xp.where(hazard.command == 0, hazard.goal - q, listed + hazard.greed * way)
    steady = (hazard.table[0] == hazard.table[1]).all()
    return command / xp.where(steady, 1, xp.abs(command / speed).max() + 1e-12)


def _bent(q: Values, shape: Values, axes: Values, center: Values, radius: Values) -> Any:
    xp, offset = namespace(q, center), q - center
    along = (axes * offset).sum(axis=1)
    bowl = -along[0] - ((offset**2).sum() - along[0] ** 2) / (2 * radius)
    others = xp.where(shape == _BOWL, bowl, xp.where(shape == _POST, _length(along) - radius, _FAR))
    return xp.where(shape == _KEEP_IN, radius - _length(offset), others)


def _warped(q: Array, shape: Array, axes: Array, center: Array, radius: Array, warp: Array) -> Array:
    h = _bent(q, shape, axes, center, radius)
    return jax.lax.select(warp == 0, h, jnp.where(warp == 1, jnp.minimum(h, _FLAT), jnp.tanh(_STEEP * h)))


def _length(vector: Values) -> Any:
    return namespace(vector).sqrt((vector**2).sum() + 1e-300)

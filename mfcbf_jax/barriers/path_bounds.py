"""All that the guard knows of a barrier: a lower bound on h along a whole path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfcbf_jax.barriers.rows import Rows, joined
from mfcbf_jax.runtime._fusion import FEW
from mfcbf_jax.runtime.reductions import every, largest, least, root, smallest, total

FAR = 1e30  # the h of a row that stands for nothing
_NEAREST = 16  # planes that are followed along the path, where there are over one and a half times as many
_CLOSE = 0.01  # distances below this are told apart no more finely than it is
_PROBES = 16  # points in a box where h is flat


class Paths(NamedTuple):
    """Boxes, relative to the present position. The robot stays in the hull of any three in a row.

    They come in two runs: that of braking now, and that of braking after the longest hold.
    """

    center: Float[Array, "joints vertices"]
    spread: Float[Array, "joints vertices"]  # half the box's width
    time: Float[Array, " vertices"]  # how far ahead to look for moving obstacles

    @property
    def legs(self) -> Float[Array, "joints vertices"]:
        """From each vertex to the next in its run, and zero from the last."""
        runs = self.center.reshape(len(self.center), 2, -1)
        return jnp.diff(runs, append=runs[..., -1:]).reshape(self.center.shape)


class PathBound(NamedTuple):
    least_h: Float[Array, ""]  # of the barrier itself, now; NaN if it is not valid
    now: Rows
    # From paths to each row's lower bound at each vertex; and to its gradient there, if that is not `now`'s.
    along: Callable[
        [Paths], tuple[Float[Array, "rows vertices"], Float[Array, "joints rows vertices"] | None]
    ]
    # Rows that together stand for one h, their least, such as an arm's against itself. Out of a deep overlap,
    # some of them must sink for that to rise.
    entangled: Bool[np.ndarray, " rows"] | None = None
    noise: Float[Array, " rows"] | None = None  # by how much each row may change with a sensor's next frame
    # The robot must be at rest before these rows reach zero, and never gives way to them. `along` then gets
    # the seconds until rest as each vertex's time.
    separation: bool = False


def noise_of(bounds: Sequence[PathBound]) -> Float[Array, " rows"]:
    own = (jnp.zeros_like(bound.now.h) if bound.noise is None else bound.noise for bound in bounds)
    return jnp.concatenate([jnp.zeros(0), *own])


def joined_bounds(bounds: Sequence[PathBound]) -> PathBound:
    """As one, for bounds whose gradients along a path are those of `now`."""
    flags = [np.zeros(len(x.now.h), bool) if x.entangled is None else x.entangled for x in bounds]
    return PathBound(
        smallest(jnp.stack([bound.least_h for bound in bounds])),
        joined([bound.now for bound in bounds], len(bounds[0].now.gradient)),
        lambda paths: (jnp.vstack([bound.along(paths)[0] for bound in bounds]), None),
        np.concatenate(flags),
        noise_of(bounds),
    )


def planar_bound(
    planes: Rows,
    horizon: Array,
    ahead: Float[Array, " joints"] | None = None,
    on_sweep: Callable[[Array, Array], Float[Array, " rows"]] | None = None,
) -> PathBound:
    """For an h that never lies below these planes. Exact, since a plane is least at a corner of a hull.

    Of many planes, those nearest to the way `ahead` within `horizon` seconds are followed vertex by vertex.
    The rest share one row, which holds for a box swept along the path's chord. `on_sweep(chord, box)` may
    give another lower bound on each h there, and the better of the two counts.
    """
    least_h = least(planes.h + 0 * (planes.rate + total(planes.gradient)))
    if len(planes.h) <= 1.5 * _NEAREST:
        return PathBound(least_h, planes, lambda paths: (_on_planes(planes, paths), None))
    soon = planes.h + horizon * jnp.minimum(planes.rate, 0)
    passing = soon if ahead is None else soon + jnp.minimum(total(planes.gradient * ahead[:, None]), 0)
    length = jnp.maximum(root(total(planes.gradient**2)), 1 / FAR)
    chosen = nearest((passing / length)[:, None], _NEAREST)[0][:, 0]
    near = Rows(*(part[..., chosen] for part in planes[:3]))
    others = jnp.where(total(1 * (chosen[:, None] == jnp.arange(len(soon)))) > 0, FAR, soon)

    def along(paths: Paths) -> tuple[Array, None]:
        chord = paths.center[:, -1:]
        share = jnp.clip(total(chord * paths.center) / (total(chord**2) + 1 / FAR), 0, 1)
        box = (jnp.abs(paths.center - share * chord) + paths.spread).max(axis=1, keepdims=True)
        low = others + _least_on_sweep(planes.gradient, chord, box)
        if on_sweep is not None:
            low = jnp.maximum(low, on_sweep(chord, box))
        return jnp.vstack([_on_planes(near, paths), jnp.full(len(share), low.min())]), None

    rest = unsteered(others.min(keepdims=True), len(planes.gradient))
    return PathBound(least_h, joined([near, rest], len(near.gradient)), along)


def balls_bound(
    offset: Float[Array, "joints balls"],
    radius: Float[Array, " balls"],
    velocity: Float[Array, "joints balls"],
    here: Rows,
    ahead: Float[Array, " joints"],
    horizon: Array,
) -> PathBound:
    """For the distances to balls, by their support function: ‖x − c‖ − r ≥ n·(x − c) − r for any ‖n‖ ≤ 1.

    So any normal n gives a proof, and the choice only decides how timid it is.

    Args:
        offset: From each centre to the present position.
        here: The balls' rows there.
    """

    def plane(normal: Array) -> Rows:
        return Rows(total(normal * offset) - radius, normal, -total(normal * velocity))

    def towards(way: Array, beyond: Array | float) -> tuple[Array, Array]:
        """The direction and distance from each centre to `way`, lengthened by this share at both ends."""
        share = jnp.clip(-total(offset * way) / (total(way**2) + 1 / FAR), -beyond, 1 + beyond)
        passing = offset + share * way
        distance = root(total(passing**2))
        return passing / jnp.where(distance > 0, distance, 1), distance

    def on_sweep(chord: Array, box: Array) -> Array:
        # The planes of the balls beyond `ahead` face the motion, and would brake a robot that only passes
        # them. These lie along the path that is tried, over all the length that its boxes add to it.
        sides = plane(towards(chord, total(jnp.abs(chord) * box) / (total(chord**2) + 1 / FAR))[0])
        return sides.h + horizon * jnp.minimum(sides.rate, 0) + _least_on_sweep(sides.gradient, chord, box)

    # The least timid plane faces the nearest point of the path, unless that path enters the ball.
    outward, distance = towards(ahead[:, None], 0.0)
    planes = plane(jnp.where(distance > radius, outward, here.gradient))
    return planar_bound(planes, horizon, ahead, on_sweep)._replace(least_h=least(here.h))


def _least_on_sweep(gradient: Array, chord: Array, box: Array) -> Float[Array, " rows"]:
    """The least of gradient·x, for x in a box of these half widths whose centre goes from zero to `chord`."""
    return jnp.minimum(total(gradient * chord), 0) - total(jnp.abs(gradient) * box)


def sampled_bound(rows: Callable[[Array], Rows], q: Array, lipschitz: float | None = None) -> PathBound:
    """For any h. It is tried at each box's centre and worst corner, and its tangents halfway to the next box.

    That is a proof where h is convex along the path, or with a Lipschitz constant. Otherwise it is a sample.
    """

    def at(points: Float[Array, "joints vertices"]) -> tuple[Array, Array, Array]:
        return jax.vmap(lambda offset: rows(q + offset)[:3], 1, -1)(points)

    def along(paths: Paths) -> tuple[Array, Array]:
        (h, gradient, rate), legs, spread = at(paths.center), paths.legs, paths.spread
        sides, passing = (legs / 2, -jnp.roll(legs, 1, axis=1) / 2), jnp.minimum(rate, 0) * paths.time
        if lipschitz is not None:
            reach = jnp.maximum(*(root(total(side**2)) for side in sides)) + root(total(spread**2))
            return h + passing - lipschitz * reach, gradient
        between = jnp.minimum(0, jnp.minimum(*(total(gradient * side[:, None]) for side in sides)))
        tangents = h + between - total(jnp.abs(gradient) * spread[:, None])
        # The corner is the worst for the lowest row. Where h is flat, the path's own direction stands in.
        lowest = tangents == smallest(tangents)
        downhill = -total(jnp.where(lowest, gradient, 0).swapaxes(0, 1))
        corner = paths.center + spread * jnp.sign(jnp.where(downhill == 0, paths.center, downhill))
        there, slope, _ = at(corner)
        low = jnp.minimum(tangents, there)
        # A flat h, as of a truncated distance field, says nothing of the rest of a box that is wider than it.
        blind = every(gradient == 0) & (h < 2 * root(total(spread**2)))
        # Nor does a gentle slope that has turned by the corner: h may saturate, and dip in between.
        blind |= (total(slope * (corner - paths.center)[:, None]) > 0) & (tangents > h / 2)
        low = jax.lax.cond(blind.any(), lambda: jnp.where(blind, probed(paths, low), low), lambda: low)
        return low + passing, gradient

    def probed(paths: Paths, low: Array) -> Array:
        """`low`, lowered to the tangents from points all over each box."""

        def probe(low: Array, place: Array) -> tuple[Array, None]:
            offset = place[:, None] * paths.spread
            h, gradient, _ = at(paths.center + offset)
            least = h - total(gradient * offset[:, None] + jnp.abs(gradient) * paths.spread[:, None])
            return jnp.minimum(low, least), None

        return jax.lax.scan(probe, low, jnp.asarray(_probes(len(q)), low.dtype))[0]

    now = rows(q)
    return PathBound(least(now.h + 0 * (now.rate + total(now.gradient))), now, along)


def _probes(joints: int) -> Float[np.ndarray, "probes joints"]:
    """Evenly spread in the cube from −1 to 1, by the fractions of multiples of square roots."""
    steps = np.sqrt(np.arange(joints) ** 2 + 2.0)
    half = 2 * (np.arange(1, _PROBES // 2 + 1)[:, None] * steps * np.arange(1, joints + 1) % 1) - 1
    return np.vstack([half, -half])


def unsteered(h: Float[Array, " rows"], joints: int) -> Rows:
    """Rows that only limit how far the robot may go."""
    return Rows(h, jnp.zeros((joints, len(h)), h.dtype), jnp.zeros_like(h))


def nearest(distances: Float[Array, "count groups"], kept: int) -> tuple[Int[Array, "kept groups"], Array]:
    """In each group, the indices of the smallest few, and the least of the rest. It needs no sort."""
    indices = jnp.arange(len(distances), dtype=jnp.int32)[:, None]

    def take(last: Array, _: None) -> tuple[Array, Array]:
        following = largest(jnp.where(keys < last, keys, 0))
        return following, following & mask

    # Any positive number that falls with the distance will do. Its bits sort as it does, and 32 are quick.
    closeness = jnp.where(distances > 0, _CLOSE / (_CLOSE + distances), 1 - distances).astype(jnp.float32)
    mask = (1 << len(distances).bit_length()) - 1
    keys = (jax.lax.bitcast_convert_type(closeness, jnp.int32) & (0x7FFFFFFF & ~mask)) | indices
    last, chosen = jax.lax.scan(take, jnp.full(keys.shape[1], 0x7FFFFFFF, jnp.int32), length=kept)
    return chosen, smallest(jnp.where(keys < last, distances, FAR))


def lowest_along(
    fences: Sequence[PathBound], paths: Paths, steerable: Array | None = None
) -> tuple[Float[Array, " rows"], Rows]:
    """Each row's least value on the paths; and its least on the `steerable` vertices, with its gradient."""
    found = [bound.along(paths) for bound in fences]
    lows = jnp.concatenate([jnp.zeros(0), *(values.min(axis=1) for values, _ in found)])
    pairs = zip(fences, found, strict=True)
    parts = [] if steerable is None else [lowest_rows(bound.now, *own, steerable) for bound, own in pairs]
    return lows, joined(parts, len(paths.center))


def lowest_rows(now: Rows, values: Array, gradient: Array | None, among: Bool[Array, " vertices"]) -> Rows:
    """Each row at its lowest `among` the vertices, from what `PathBound.along` gives."""
    values = jnp.where(among, values, jnp.inf)
    low = values.min(axis=1)
    if gradient is None:
        return Rows(low, now.gradient, now.rate)
    # The last among equals, since a flat h says nothing at the first.
    vertices = jnp.arange(len(among))
    worst = vertices == jnp.where(values == low[:, None], vertices, 0).max(axis=1, keepdims=True)
    return Rows(low, jnp.where(worst, gradient, 0).sum(axis=-1), now.rate)


def _on_planes(planes: Rows, paths: Paths) -> Float[Array, "rows vertices"]:
    """h + ∇h·center − |∇h|·spread, less what each plane advances by then."""
    if len(planes.gradient) <= FEW:
        slope = planes.gradient[..., None]
        moved = total(slope * paths.center[:, None] - jnp.abs(slope) * paths.spread[:, None])
        return planes.h[:, None] + moved + jnp.minimum(planes.rate, 0)[:, None] * paths.time
    weights = jnp.vstack([planes.gradient, -jnp.abs(planes.gradient), jnp.minimum(planes.rate, 0)])
    return planes.h[:, None] + weights.T @ jnp.vstack(paths)

"""As few capsules as enclose a solid to a tolerance.

Capsules are laid inside the solid so that its surface is as near to them as can be. Each then grows until it
holds every corner of the triangles nearest to it, and so those triangles whole. A hollow may be left deep
inside, which nothing can reach without passing through a capsule.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import QhullError

from mfcbf_jax.arms.arm import PIECES
from mfcbf_jax.arms.fitting.enclosure import Body, enclosing_capsule
from mfcbf_jax.arms.fitting.solid import Solid
from mfcbf_jax.arms.geometry import pose_matrix

MOST_CAPSULES = 40  # on one link
_POINTS = 1500  # of the surface, that the capsules are fitted to
_ALONG = np.linspace(0, 1, 9)[:, None]
_STEPS, _POWER = 50, 6  # of descent after each new capsule; on the surface's distances, so the largest count
_BUNDLED = 0.7  # of the excess, for which a few more capsules are worth having
_PROBES = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


class Piece(NamedTuple):
    body: Body
    excess: float  # the furthest that it reaches beyond the solid, to within a cell of its grid
    held: Int[np.ndarray, " triangles"]  # those of the solid's that it answers for


def pack(
    solid: Solid, tolerance: float, held: np.ndarray | None = None, most: int = MOST_CAPSULES
) -> list[Piece]:
    """Around the whole solid, or only the triangles `held`."""
    points = solid.points(solid.cell) if held is None else solid.triangles[held].reshape(-1, 3)
    spacing = solid.cell
    while len(points) > _POINTS:
        spacing *= 1.2
        points = points[np.unique(np.floor(points / spacing) @ [1, 1e4, 1e8], return_index=True)[1]]
    tolerance -= min(spacing / 4, tolerance / 4)  # for the surface between these points
    whole = enclosing_capsule(points).ends
    ends = (whole + (whole.mean(0) - whole) * 0.1)[None]

    def left(ends: np.ndarray) -> np.ndarray:
        return (_gaps(points, ends)[0] - _cores(solid, ends)[0][:, None]).min(0)

    while left(ends := _descend(solid, points, ends)).max() + solid.skin > tolerance and len(ends) < most:
        ends = np.vstack([ends, _seeded(solid, points, left(ends))[None]])
    if 2 < len(ends) <= PIECES and held is None:  # A plate or a bar does far better with parallel capsules.
        bundle = _descend(solid, points, _bundle(points, PIECES))
        ends = bundle if left(bundle).max() < _BUNDLED * left(ends).max() else ends
    return _grown(solid, ends, held)


def _bundle(points: np.ndarray, count: int) -> Float[np.ndarray, "count 2 3"]:
    """Side by side along the longest side of the least box around the points."""
    from trimesh.bounds import oriented_bounds

    try:
        frame, sides = oriented_bounds(points)
    except QhullError:
        frame, sides = pose_matrix(-points.mean(0)), np.ptp(points, axis=0)
    thin, wide, long = np.argsort(sides)
    ends, inset = np.zeros((count, 2, 3)), sides[thin] / 4
    ends[..., wide] = np.linspace(-1, 1, count)[:, None] * (sides[wide] / 2 - inset)
    ends[..., long] = np.array([-1, 1]) * (sides[long] / 2 - inset)
    return (ends - frame[:3, 3]) @ frame[:3, :3]


def _gaps(points: np.ndarray, ends: Float[np.ndarray, "count 2 3"]) -> tuple[np.ndarray, np.ndarray]:
    """From each axis to each point, and how far along the axis that is."""
    start, span = ends[:, 0], ends[:, 1] - ends[:, 0]
    length, along = (span**2).sum(1)[:, None] + 1e-18, span @ points.T - (span * start).sum(1)[:, None]
    share = (along / length).clip(0, 1)
    squares = (points**2).sum(1) - 2 * start @ points.T + (start**2).sum(1)[:, None]
    return np.sqrt((squares - share * (2 * along - share * length)).clip(min=1e-18)), share


def _cores(solid: Solid, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest radius that stays inside at each axis, and its gradient by the ends."""
    places = ends[:, :1] * (1 - _ALONG) + ends[:, 1:] * _ALONG
    probed = solid.depth(places[:, :, None] + solid.cell * _PROBES)
    depth, slope = probed[..., 0], (probed[..., 1:4] - probed[..., 4:]) / (2 * solid.cell)
    weights = np.exp((depth.min(1, keepdims=True) - depth) / (solid.cell / 2))[..., None]
    slope *= weights / weights.sum(1, keepdims=True)
    return depth.min(1), np.stack([(slope * (1 - _ALONG)).sum(1), (slope * _ALONG).sum(1)], axis=1)


def _descend(solid: Solid, points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    every, moment, square, best = (
        np.arange(len(points)),
        0 * ends,
        np.zeros((len(ends), 1, 1)),
        (np.inf, ends),
    )
    for step in range(_STEPS):
        (gaps, share), (cores, deeper) = _gaps(points, ends), _cores(solid, ends)
        own = (gaps - cores[:, None]).argmin(0)
        gap, share = gaps[own, every], share[own, every, None]
        left = (gap - cores[own]).clip(min=0)
        best = min(best, ((left**_POWER).sum(), ends), key=lambda tried: tried[0])
        weight = (own == np.arange(len(ends))[:, None]) * (left / (left.max() + 1e-12)) ** (_POWER - 1)
        away = (ends[own, 0] * (1 - share) + ends[own, 1] * share - points) / gap[:, None]
        slope = np.stack([weight @ (away * (1 - share)), weight @ (away * share)], axis=1)
        slope -= weight.sum(1)[:, None, None] * deeper
        moment, square = (
            0.7 * moment + 0.3 * slope,
            0.8 * square + 0.2 * (slope**2).sum((1, 2), keepdims=True),
        )
        ends = ends - 0.5 * left.max() * (1 - step / _STEPS) * moment / (np.sqrt(square) + 1e-12)
    return best[1]


def _seeded(solid: Solid, points: np.ndarray, left: np.ndarray) -> Float[np.ndarray, "2 3"]:
    """The best of many axes that begin under the point that is worst off."""
    random, chance = np.random.default_rng(0), left.clip(min=0) ** _POWER
    pairs = np.stack(
        [np.full(300, left.argmax()), random.choice(len(points), 300, p=chance / chance.sum())], 1
    )
    ends = points[pairs]
    reach = left.max() * random.uniform(0.1, 1, (300, 1, 1))
    for _ in range(3):
        probed = solid.depth(ends[:, :, None] + solid.cell * _PROBES[1:])
        ends = ends + reach * (probed[..., :3] - probed[..., 3:]) / (2 * solid.cell)
    gaps = _gaps(points, ends)[0] - _cores(solid, ends)[0][:, None]
    return ends[(np.minimum(gaps, left).clip(min=0) ** _POWER).sum(1).argmin()]


def _grown(solid: Solid, ends: np.ndarray, held: np.ndarray | None) -> list[Piece]:
    held = np.arange(len(solid.triangles)) if held is None else held
    corners, cores = solid.triangles[held], _cores(solid, ends)[0]
    needs = np.hstack(
        [
            _gaps(x.reshape(-1, 3), ends)[0].reshape(len(ends), -1, 3).max(2)
            for x in np.array_split(corners, 1 + len(corners) // 3000)
        ]
    )
    own = (needs - cores[:, None]).argmin(0)
    radii = np.array([needs[k, own == k].max(initial=0) for k in range(len(ends))])
    for k in np.argsort(cores - radii):  # What another capsule holds anyway need not widen this one.
        elsewhere = np.delete(needs <= radii[:, None], k, axis=0).any(0)
        radii[k] = needs[k, ~elsewhere].max(initial=0)
    own = (needs - radii[:, None]).argmin(0)
    return [
        Piece(Body(ends[k], radii[k] + solid.skin + 1e-7), radii[k] - cores[k] + solid.skin, held[own == k])
        for k in np.unique(own)
    ]

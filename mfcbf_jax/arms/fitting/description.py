"""A robot as its file describes it, whatever the format: a tree of joints, and each link's shapes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.fitting.enclosure import Body
from mfcbf_jax.errors import InputError

Triangles = Float[np.ndarray, "count 3 3"]
MOST_LINKS = 1000
_SIDES = 48  # of the prism around a cylinder


class Joint(NamedTuple):
    name: str
    parent: str
    child: str
    origin: Float[np.ndarray, "4 4"]
    kind: str  # fixed, revolute, continuous or prismatic
    axis: Float[np.ndarray, " 3"]
    lower: float
    upper: float
    mimic: tuple[str, float, float] | None = None  # the joint that it follows, a factor and an offset


class Geometry(NamedTuple):
    """One shape in its link's frame. A mesh is read only if its fit is not in the cache."""

    fingerprint: bytes
    triangles: Callable[[], Triangles]
    exact: Body | None = None  # of a sphere or a capsule


class Description(NamedTuple):
    links: dict[str, list[Geometry]]
    joints: list[Joint]
    excluded: dict[frozenset[str], str]  # pairs of links that may touch, and who says so
    notices: list[str]
    homes: tuple[dict[str, float], ...] = ()  # named poses


def primitive(kind: str, size: Sequence[float], pose: Float[np.ndarray, "4 4"]) -> Geometry:
    """A box or an ellipsoid by its half sides; any other by its radius and half length."""
    if min(size) < 0:
        raise InputError(f"a {kind} has a negative size")

    def triangles() -> Triangles:
        import trimesh

        if kind == "box":
            return placed(trimesh.creation.box().triangles * 2 * np.array(size), pose)
        if kind == "cylinder":
            wide = size[0] / np.cos(np.pi / _SIDES)
            return placed(trimesh.creation.cylinder(1, 2, _SIDES).triangles * [wide, wide, size[1]], pose)
        ball = trimesh.creation.icosphere(3)
        around = ball.vertices / np.einsum("ki,ki->k", ball.face_normals, ball.triangles_center).min()
        around = around * (size if kind == "ellipsoid" else size[0])
        if kind == "capsule":
            around = np.vstack([around + np.array([0, 0, side * size[1]]) for side in (-1, 1)])
        return placed(trimesh.convex.convex_hull(around).triangles, pose)

    half = size[1] if kind == "capsule" else 0
    exact = Body(np.outer([-half, half], [0, 0, 1.0]), size[0]).placed(pose)
    return Geometry(
        repr((kind, list(size))).encode() + pose.tobytes(),
        triangles,
        exact if kind in ("sphere", "capsule") else None,
    )


def placed(points: np.ndarray, pose: Float[np.ndarray, "4 4"]) -> np.ndarray:
    return points @ pose[:3, :3].T + pose[:3, 3]


def chains(description: Description, tips: Sequence[str]) -> tuple[str, list[Joint]]:
    """The root link, and the joints from there to each tip in turn. With none, the longest chain."""
    root, paths = _paths(description)
    if missing := [tip for tip in tips if tip not in paths]:
        raise InputError(f"it has no link {missing[0]!r}, only {', '.join(description.links)}")
    if tips:
        return root, list({joint.child: joint for tip in tips for joint in paths[tip]}.values())
    return root, _longest(list(paths.values()))


def branch_tips(description: Description, chain: Sequence[Joint]) -> dict[str, list[Joint]]:
    """The tip that each branch off `chain` would have as an arm, and the joints that it would add."""
    used, branches = {joint.child for joint in chain}, dict[str, list[list[Joint]]]()
    for path in _paths(description)[1].values():
        if beyond := [joint for joint in path if joint.child not in used and joint.kind != "fixed"]:
            branches.setdefault(beyond[0].child, []).append(path)
    return {
        path[-1].child: [joint for joint in path if joint.child not in used and joint.kind != "fixed"]
        for path in map(_longest, branches.values())
    }


def _paths(description: Description) -> tuple[str, dict[str, list[Joint]]]:
    """The root link, and the joints from there to each link."""
    links, joints = list(description.links), description.joints
    children = {joint.child for joint in joints}
    paths: dict[str, list[Joint]] = {link: [] for link in links if link not in children}
    reached = list(paths)
    if len(reached) == 1 and len(children) == len(joints):
        for link in reached:
            for joint in (joint for joint in joints if joint.parent == link):
                paths[joint.child] = [*paths[link], joint]
                reached.append(joint.child)
    if not links or len(reached) != len(links) or len(joints) != len(links) - 1:
        raise InputError("its links do not form one tree")
    return reached[0], paths


def _longest(paths: list[list[Joint]]) -> list[Joint]:
    """What the paths to the leaves with the most moving joints have in common."""
    parents = {joint.parent for path in paths for joint in path}
    leaves = [path for path in paths if not path or path[-1].child not in parents]
    depths = [sum(joint.kind != "fixed" for joint in path) for path in leaves]
    steps = zip(
        *(path for path, depth in zip(leaves, depths, strict=True) if depth == max(depths)), strict=False
    )
    return [first for first, *others in steps if all(joint is first for joint in others)]

"""An Arm from a URDF, with capsules around each collision shape."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.enclosure import Body, enclosing_capsule, enclosing_capsules, never_meet
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError

# A joint off the arm's chain, such as a finger's, is enclosed at this many places along its travel.
_SWEEP = 33


class _Joint(NamedTuple):
    parent: str
    child: str
    origin: Float[np.ndarray, "4 4"]
    kind: str
    axis: Float[np.ndarray, " 3"]
    lower: float
    upper: float
    mimics: bool


def urdf_arm(path: str | Path, tip: str | None = None, radius: float | None = None) -> Arm:
    """The chain from the URDF's root link to `tip`, in the root's frame. `tip` is also the flange.

    By default the chain is the one with the most joints, up to where it forks into fingers. Whatever hangs
    off it is enclosed over its whole travel. With `radius`, the collision shapes are not read, and each link
    is a capsule of that radius from its joint to the next.
    """
    try:
        robot = _parse(Path(path).read_bytes())
        if any("xacro" in element.tag for element in robot.iter()):
            raise InputError("it is a xacro file; expand it first with `xacro FILE > robot.urdf`")
        return _build(robot, Path(path).absolute().parent, tip, radius)
    except (OSError, ValueError, LookupError, expat.ExpatError) as error:
        raise InputError(f"Cannot use the URDF {path}: {error}.") from None


def _parse(text: bytes) -> Element:
    """Without namespaces, as ROS reads it: published files use prefixes that they never declare."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.Parse(text, True)
    return builder.close()


def _build(robot: Element, folder: Path, tip: str | None, radius: float | None) -> Arm:
    links = {link.get("name", ""): link for link in robot.findall("link")}
    joints = [_joint(element, links) for element in robot.findall("joint")]
    root, chain = _chain(list(links), joints, tip)
    moving = [joint for joint in chain if joint.kind != "fixed"]
    if not moving:
        raise InputError("no joint moves between its root and the tip; name the arm's last link with tip")
    if odd := [joint for joint in moving if joint.mimics]:
        raise InputError(f"the joint of {odd[0].child} mimics another; choose a tip before it")

    def bodies(link: str) -> Iterator[tuple[str, Body]]:
        """Capsules around a link and all that hangs from it off the chain, in the link's frame."""
        shapes = links[link].findall("collision") if radius is None else []
        pieces = [body.placed(_origin(shape)) for shape in shapes for body in _collision(shape, folder)]
        for number, body in enumerate(pieces):
            yield link if len(pieces) == 1 else f"{link} {number}", body
        for joint in (joint for joint in joints if joint.parent == link):
            on_chain = any(joint is step for step in chain)
            if radius is not None and on_chain and joint.origin[:3, 3].any():
                yield link, Body(np.array([np.zeros(3), joint.origin[:3, 3]]), radius)
            if not on_chain:
                yield from (
                    (name, _swept(body, joint).placed(joint.origin)) for name, body in bodies(joint.child)
                )

    rest, pose = [], np.eye(4)
    parts = [(name, body, 0) for name, body in bodies(root)]
    for joint in chain:
        pose = pose @ joint.origin
        if joint.kind != "fixed":
            rest.append(pose)
            pose = np.eye(4)
        parts += [(name, body.placed(pose), len(rest)) for name, body in bodies(joint.child)]
    if not any(link for *_, link in parts):
        raise InputError("its moving links have no collision shapes; give a radius for them")
    arm = Arm(
        rest=np.array(rest),
        axes=np.array([placed[:3, :3] @ joint.axis for placed, joint in zip(rest, moving, strict=True)]),
        pivots=np.array(rest)[:, :3, 3],
        sliding=np.array([joint.kind == "prismatic" for joint in moving]),
        lower=np.array([joint.lower for joint in moving]),
        upper=np.array([joint.upper for joint in moving]),
        base=np.eye(4),
        flange=pose,
    )
    for name, body, link in parts:
        arm = arm.with_capsule(name, body.ends[0], body.ends[1], body.radius, link)
    return replace(arm, apart=tuple(_apart(arm, [body for _, body, _ in parts])))


def _apart(arm: Arm, bodies: list[Body]) -> Iterator[tuple[int, int]]:
    """Bodies two joints apart that cannot meet, however those joints turn.

    At a compact wrist their capsules' round ends overlap all the same, which would lock the wrist.
    """
    frames = arm.frames(np.zeros(arm.joints))
    axes, pivots = (np.asarray(lines).T for lines in arm.joint_lines(frames))
    links = [capsule.link for capsule in arm.capsules]
    placed = [body.placed(frames[link]) for body, link in zip(bodies, links, strict=True)]
    for i, j in combinations(range(len(links)), 2):
        k = links[i]
        if links[j] == k + 2 and not arm.sliding[k : k + 2].any():
            orders = ((i, j, [k, k + 1]), (j, i, [k + 1, k]))
            if any(never_meet(placed[a], placed[b], axes[both], pivots[both]) for a, b, both in orders):
                yield i, j


def _joint(element: Element, links: dict[str, Element]) -> _Joint:
    name, kind = element.get("name"), element.get("type", "")
    parent, child = (getattr(element.find(end), "attrib", {}).get("link") for end in ("parent", "child"))
    if parent not in links or child not in links:
        raise InputError(f"joint {name} needs a parent and a child among the links")
    if kind not in ("fixed", "revolute", "continuous", "prismatic"):
        raise InputError(f"joint {name} is of type {kind!r}, not fixed, revolute, continuous or prismatic")
    axis, limit = _numbers(element.find("axis"), "xyz", 3, "1 0 0"), element.find("limit")
    lower, upper = -np.inf, np.inf
    if kind in ("revolute", "prismatic"):
        lower, upper = (_numbers(limit, side, 1, "0")[0] for side in ("lower", "upper"))
        if limit is None or lower > upper:
            raise InputError(f"joint {name} needs a limit with lower no greater than upper")
    if kind != "fixed" and not axis.any():
        raise InputError(f"joint {name} has an axis of zero length")
    axis /= np.linalg.norm(axis) or 1
    return _Joint(
        parent, child, _origin(element), kind, axis, lower, upper, element.find("mimic") is not None
    )


def _chain(links: list[str], joints: list[_Joint], tip: str | None) -> tuple[str, list[_Joint]]:
    """The root link, and the joints from there to the tip."""
    children = {joint.child for joint in joints}
    paths: dict[str, list[_Joint]] = {link: [] for link in links if link not in children}
    reached = list(paths)
    if len(reached) == 1 and len(children) == len(joints):
        for link in reached:
            for joint in (joint for joint in joints if joint.parent == link):
                paths[joint.child] = [*paths[link], joint]
                reached.append(joint.child)
    if not links or len(reached) != len(links) or len(joints) != len(links) - 1:
        raise InputError("its links do not form one tree")
    if tip is not None:
        if tip not in paths:
            raise InputError(f"it has no link {tip!r}, only {', '.join(links)}")
        return reached[0], paths[tip]
    depth = {link: sum(joint.kind != "fixed" for joint in path) for link, path in paths.items()}
    parents = {joint.parent for joint in joints}
    longest = [paths[link] for link in links if link not in parents and depth[link] == max(depth.values())]
    steps = zip(*longest, strict=False)
    return reached[0], [first for first, *others in steps if all(joint is first for joint in others)]


def _collision(element: Element, folder: Path) -> list[Body]:
    shape = element.find("geometry/*")
    if shape is None or shape.tag not in ("sphere", "cylinder", "capsule", "box", "mesh"):
        raise InputError("a collision shape must be a sphere, a cylinder, a capsule, a box or a mesh")
    if shape.tag == "mesh":
        scale = _numbers(shape, "scale", 3, "1 1 1")
        return enclosing_capsules(_edges(shape.get("filename", ""), folder) * scale)
    if shape.tag == "box":
        corners = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
        return [enclosing_capsule(corners * _numbers(shape, "size", 3))]
    length = 0 if shape.tag == "sphere" else _numbers(shape, "length", 1)[0]
    return [Body(np.outer([-0.5, 0.5], [0, 0, length]), _numbers(shape, "radius", 1)[0])]


def _edges(name: str, folder: Path) -> Float[np.ndarray, "count 2 3"]:
    import trimesh

    places = [folder / unquote(name.removeprefix("file://"))]
    if name.startswith("package://"):
        package, _, inside = name.removeprefix("package://").partition("/")
        ros = [os.environ.get(variable, "") for variable in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH")]
        roots = [
            folder,
            *folder.parents,
            *(Path(root) for root in os.pathsep.join(ros).split(os.pathsep) if root),
        ]
        places = [root / middle / inside for root in roots for middle in (package, f"share/{package}")]
        places += [folder / inside, folder.parent / inside]
    if (found := next((place for place in places if place.is_file()), None)) is None:
        raise InputError(
            f"the mesh {name} is not found; set ROS_PACKAGE_PATH, or give a radius for the links"
        )
    try:
        scene = trimesh.load_scene(found, skip_materials=True)
        if scene.units is not None:
            scene = scene.convert_units("meters")
        mesh = scene.to_mesh()
        edges = np.asarray(mesh.vertices)[mesh.edges_unique]
    except Exception as error:  # Each format's reader fails in its own way.
        raise InputError(f"the mesh {found} cannot be read ({error})") from None
    if not len(edges) or not np.isfinite(edges).all():
        raise InputError(f"the mesh {found} is empty or damaged")
    return edges


def _swept(body: Body, joint: _Joint) -> Body:
    """A capsule around `body` wherever its joint may put it."""
    if joint.kind == "fixed":
        return body
    if joint.kind == "prismatic":
        points, gap = np.vstack([body.ends + q * joint.axis for q in (joint.lower, joint.upper)]), 0.0
    else:
        limited = joint.upper - joint.lower < 2 * np.pi
        angles = np.linspace(joint.lower if limited else 0, joint.upper if limited else 2 * np.pi, _SWEEP)
        points = np.vstack(body.ends @ Rotation.from_rotvec(np.outer(angles, joint.axis)).as_matrix().mT)
        gap = np.linalg.norm(body.ends, axis=1).max() * (1 - np.cos((angles[1] - angles[0]) / 2))
    ends, radius, _ = enclosing_capsule(points)
    return Body(ends, radius + gap + body.radius)


def _origin(element: Element) -> Float[np.ndarray, "4 4"]:
    return pose_matrix(*(_numbers(element.find("origin"), name, 3, "0 0 0") for name in ("xyz", "rpy")))


def _numbers(element: Element | None, name: str, count: int, default: str = "") -> np.ndarray:
    text = default if element is None else element.get(name, default)
    try:
        values = np.array(text.split(), float)
    except ValueError:
        values = np.empty(0)
    if len(values) != count or not np.isfinite(values).all():
        raise InputError(f"{name} in <{getattr(element, 'tag', '')}> must be {count} number(s), not {text!r}")
    return values

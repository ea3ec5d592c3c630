"""An Arm from a URDF."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element
from xml.parsers import expat

import numpy as np
from jaxtyping import Float

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.files._mesh_paths import MeshFinder
from mfcbf_jax.arms.files._meshes import checked_file, read_triangles
from mfcbf_jax.arms.files.assembly import TOLERANCE, assemble
from mfcbf_jax.arms.files.mjcf import mjcf_arm
from mfcbf_jax.arms.files.xml_tree import read_xml
from mfcbf_jax.arms.fitting.description import (
    MOST_LINKS,
    Description,
    Geometry,
    Joint,
    Triangles,
    placed,
    primitive,
)
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError


def urdf_arm(
    path: str | Path,
    tip: str | Sequence[str] | None = None,
    radius: float | None = None,
    *,
    tolerance: float = TOLERANCE,
    pose: Mapping[str, float] | None = None,
    srdf: str | Path | None = None,
) -> Arm:
    """The chain from the URDF's root link to `tip`, in the root's frame. `tip` is also the flange.

    The first call fits the shapes, which takes some seconds. The fit is then kept in the user's cache.

    Args:
        tip: By default the chain is the one with the most joints, up to where it forks into fingers. Several
            tips make one arm of several chains, which are guarded against each other.
        radius: The shapes are not read, and each link is a capsule of this radius from its joint to the next.
        tolerance: How far the capsules may reach beyond a link, in metres.
        pose: Where joints outside the chain stand, by name. The others are enclosed over their whole travel.
        srdf: A file whose `disable_collisions` pairs may touch.
    """
    try:
        robot = read_xml(Path(path))
        if robot.tag == "mujoco":
            return mjcf_arm(path, tip, radius, tolerance=tolerance, pose=pose)
        if any("xacro" in element.tag for element in robot.iter()):
            raise InputError("it is a xacro file; expand it first with `xacro FILE > robot.urdf`")
        description = describe(robot, Path(path).absolute().parent, radius is None)
        if srdf is not None:
            description = _with_srdf(description, read_xml(Path(srdf)))
        return assemble(description, tip, radius, tolerance, pose)
    except (OSError, ValueError, LookupError, expat.ExpatError) as error:
        cause = str(error)
        raise InputError(
            cause if cause.startswith("Cannot use") else f"Cannot use the URDF {path}: {cause}."
        ) from None


def describe(robot: Element, folder: Path, shaped: bool) -> Description:
    if len(robot.findall("link")) > MOST_LINKS or len(robot.findall("joint")) > MOST_LINKS:
        raise InputError(f"it has more than {MOST_LINKS:,} links or joints, which is the limit")
    links, notices = {}, []
    meshes = MeshFinder(folder, (mesh.get("filename", "") for mesh in robot.iterfind("link/*/geometry/mesh")))
    for link in robot.findall("link"):
        if (name := link.get("name", "")) in links:
            raise InputError(f"it has two links named {name!r}")
        links[name] = [_geometry(shape, meshes) for shape in link.findall("collision") if shaped]
        if shaped and not links[name] and link.findall("visual"):
            try:
                links[name] = [_geometry(shape, meshes) for shape in link.findall("visual")]
                notices.append(f"{name} has no collision shape, so its visual shape is enclosed instead.")
            except InputError as error:
                notices.append(f"{name} is NOT guarded: it has no collision shape, and {error}.")
    joints = [_joint(element, links) for element in robot.findall("joint")]
    return Description(links, joints, {}, [*meshes.notices, *notices])


def _with_srdf(description: Description, srdf: Element) -> Description:
    excluded = {
        frozenset((pair.get("link1", ""), pair.get("link2", ""))): f"the SRDF says {pair.get('reason', 'so')}"
        for pair in srdf.findall("disable_collisions")
    }
    homes = tuple(
        {joint.get("name", ""): float(joint.get("value", "0").split()[0]) for joint in state.findall("joint")}
        for state in srdf.findall("group_state")
    )
    return description._replace(excluded=excluded, homes=homes)


def _joint(element: Element, links: Mapping[str, object]) -> Joint:
    name, kind = element.get("name", ""), element.get("type", "")
    parent, child = (getattr(element.find(end), "attrib", {}).get("link", "") for end in ("parent", "child"))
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
    mimic = None
    if (follows := element.find("mimic")) is not None:
        factor, offset = _numbers(follows, "multiplier", 1, "1")[0], _numbers(follows, "offset", 1, "0")[0]
        mimic = follows.get("joint", ""), factor, offset
    return Joint(name, parent, child, _origin(element), kind, axis, lower, upper, mimic)


def _geometry(element: Element, meshes: MeshFinder) -> Geometry:
    shape, pose = element.find("geometry/*"), _origin(element)
    if shape is None or shape.tag not in ("sphere", "cylinder", "capsule", "box", "mesh"):
        raise InputError("a shape must be a sphere, a cylinder, a capsule, a box or a mesh")
    if shape.tag == "box":
        return primitive("box", (_numbers(shape, "size", 3) / 2).tolist(), pose)
    if shape.tag != "mesh":
        length = 0 if shape.tag == "sphere" else _numbers(shape, "length", 1)[0]
        return primitive(shape.tag, [float(_numbers(shape, "radius", 1)[0]), float(length / 2)], pose)
    scale, file = _numbers(shape, "scale", 3, "1 1 1"), meshes.find(shape.get("filename", ""))
    with _naming(file):
        digest = hashlib.sha256(checked_file(file).read_bytes()).digest() + file.suffix.encode()

    def triangles() -> Triangles:
        with _naming(file):
            return placed(read_triangles(file) * scale, pose)

    return Geometry(digest + scale.tobytes() + pose.tobytes(), triangles)


@contextmanager
def _naming(mesh: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the mesh {mesh} is of no use, as {error}") from None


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

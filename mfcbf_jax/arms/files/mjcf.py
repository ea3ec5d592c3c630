"""An Arm from an MJCF file, as MuJoCo compiles it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.files.assembly import TOLERANCE, assemble, joint_step
from mfcbf_jax.arms.files.xml_tree import read_xml
from mfcbf_jax.arms.fitting.description import MOST_LINKS, Description, Geometry, Joint, placed, primitive
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.errors import InputError

_SLIDE, _HINGE = 2, 3
# By mjtGeom. The last is a signed distance field, of which MuJoCo keeps a mesh.
_KINDS = {2: "sphere", 3: "capsule", 4: "ellipsoid", 5: "cylinder", 6: "box", 7: "mesh", 8: "mesh"}


def mjcf_arm(
    path: str | Path,
    tip: str | Sequence[str] | None = None,
    radius: float | None = None,
    *,
    tolerance: float = TOLERANCE,
    pose: Mapping[str, float] | None = None,
) -> Arm:
    """As `urdf_arm`, in the world's frame. A tip is a body or a site. Excluded contacts may touch."""
    try:
        import mujoco
    except ImportError:
        raise InputError(
            f"Cannot use the MJCF {path} without the mujoco package: pip install mujoco"
        ) from None
    try:
        read_xml(Path(path))
        model = mujoco.MjModel.from_xml_path(str(path))
        tips = [tip] if isinstance(tip, str) else list(tip or ())
        return assemble(_describe(model, tips), tip, radius, tolerance, pose)
    except (OSError, ValueError, LookupError, expat.ExpatError) as error:
        raise InputError(f"Cannot use the MJCF {path}: {' '.join(str(error).split())}.") from None


def _describe(model: Any, tips: list[str]) -> Description:
    if model.nbody > MOST_LINKS:
        raise InputError(f"it has more than {MOST_LINKS:,} bodies, which is the limit")
    names = [model.body(k).name or f"body {k}" for k in range(model.nbody)]
    sites = {model.site(k).name: k for k in range(model.nsite) if model.site(k).name not in names}
    driven = model.body_rootid[model.jnt_bodyid[np.isin(model.jnt_type, (_SLIDE, _HINGE))]]
    links: dict[str, list[Geometry]] = {names[0]: []}
    joints, notices, axis = [], [], np.array([0, 0, 1.0])
    if others := [
        names[k] for k in range(model.nbody) if model.body_rootid[k] not in driven and model.body_geomnum[k]
    ]:
        notices.append(f"The shapes of {', '.join(others)} are no part of the arm. Give them as obstacles.")
    notices += [
        f"The flex {_flex_name(model, k)} is NOT guarded: it is no rigid shape." for k in range(model.nflex)
    ]
    # A contact pair makes its geoms collide, whatever their contype or an exclude says.
    pairs = np.column_stack([model.pair_geom1, model.pair_geom2])
    collides = (model.geom_contype | model.geom_conaffinity).astype(bool)
    collides[pairs] = True
    for body in np.flatnonzero(np.isin(model.body_rootid, driven)):
        parent, origin = names[model.body_parentid[body]], _pose(model.body_pos[body], model.body_quat[body])
        for k in np.flatnonzero(model.jnt_bodyid == body).tolist():
            name = model.joint(k).name or f"joint {k}"
            if model.jnt_type[k] not in (_SLIDE, _HINGE):
                raise InputError(f"joint {name} is a ball or a free joint, not a hinge or a slide")
            kind = "prismatic" if model.jnt_type[k] == _SLIDE else "revolute"
            limits = model.jnt_range[k] if model.jnt_limited[k] else (-np.inf, np.inf)
            joint = Joint(name, parent, f"{name} axis", origin, kind, np.array(model.jnt_axis[k]), *limits)
            zero = joint_step(joint, -model.qpos0[model.jnt_qposadr[k]])
            joints.append(joint._replace(origin=origin @ pose_matrix(model.jnt_pos[k]) @ zero))
            links[joint.child], parent, origin = [], joint.child, pose_matrix(-model.jnt_pos[k])
        joints.append(Joint("", parent, names[body], origin, "fixed", axis, 0, 0))
        geoms = np.flatnonzero(model.geom_bodyid == body).tolist()
        own = [k for k in geoms if model.geom_type[k] in _KINDS]
        if any(collides[k] for k in geoms if k not in own):
            notices.append(f"The plane or height field of {names[body]} is left out. Give it as an obstacle.")
        solid = [k for k in own if collides[k]]
        if own and not solid:
            notices.append(f"{names[body]} has no collision shape, so its visual shape is enclosed instead.")
        links[names[body]] = [_geometry(model, k, hull=bool(solid)) for k in solid or own]
    for tip, k in ((tip, sites[tip]) for tip in tips if tip in sites):
        links[tip], origin = [], _pose(model.site_pos[k], model.site_quat[k])
        joints.append(Joint("", names[model.site_bodyid[k]], tip, origin, "fixed", axis, 0, 0))
    excluded = {
        frozenset((names[x >> 16], names[x & 0xFFFF])): "the MJCF excludes it"
        for x in model.exclude_signature
    }
    for bodies in model.geom_bodyid[pairs]:
        excluded.pop(frozenset(names[body] for body in bodies), None)
    homes = tuple(
        {model.joint(k).name: q[model.jnt_qposadr[k]] for k in range(model.njnt)} for q in model.key_qpos
    )
    return Description(links, joints, excluded, notices, homes)


def _flex_name(model: Any, k: int) -> str:
    return model.names[model.name_flexadr[k] :].partition(b"\0")[0].decode() or str(k)


def _geometry(model: Any, k: int, hull: bool) -> Geometry:
    """MuJoCo collides a mesh as its convex hull."""
    kind, pose = _KINDS[model.geom_type[k]], _pose(model.geom_pos[k], model.geom_quat[k])
    if kind != "mesh":
        return primitive(kind, model.geom_size[k].tolist(), pose)
    mesh = model.geom_dataid[k]
    points = placed(model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]], pose)
    faces = model.mesh_face[model.mesh_faceadr[mesh] :][: model.mesh_facenum[mesh]].copy()
    return Geometry(
        points.tobytes() + faces.tobytes() + bytes([hull]),
        lambda: points[ConvexHull(points, qhull_options="QJ").simplices if hull else faces],
    )


def _pose(position: np.ndarray, quaternion: np.ndarray) -> np.ndarray:
    pose = pose_matrix(position)
    pose[:3, :3] = Rotation.from_quat(quaternion, scalar_first=True).as_matrix()
    return pose

"""Fit a built-in UR's capsules to the collision meshes of its ROS description.

usage: python tools/fit_ur_shapes.py MODEL URDF

Writes mfcbf_jax/arms/ur/MODEL.json. docs/arms.md says which files the present ones are from.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfcbf_jax.arms.files import urdf as urdf_file
from mfcbf_jax.arms.files.assembly import TOLERANCE
from mfcbf_jax.arms.files.xml_tree import read_xml
from mfcbf_jax.arms.fitting.can_collide import may_meet
from mfcbf_jax.arms.fitting.description import chains, placed
from mfcbf_jax.arms.fitting.fit_file import shapes_text
from mfcbf_jax.arms.fitting.packing import pack
from mfcbf_jax.arms.fitting.solid import Solid
from mfcbf_jax.arms.fitting.whole_arm import Member, fit_arm
from mfcbf_jax.arms.geometry import pose_matrix
from mfcbf_jax.arms.models import ur_kinematics

HOME = np.radians([0, -90, 90, -90, -90, 0])
FOOT, SPACING = 0.05, 0.006  # metres
BLOCKED = 0.035  # of the free poses: more than for a URDF, since every piece costs time in every tick


def link_shapes(path: Path, frames: np.ndarray) -> list[np.ndarray]:
    """Each link's triangles in its own frame, given those at q = 0 in the controller's base frame."""
    description = urdf_file.describe(read_xml(path), path.absolute().parent, shaped=True)
    root, chain = chains(description, ["wrist_3_link"])
    pose, link, shapes = pose_matrix(rpy=(0, 0, np.pi)), 0, [[] for _ in frames]
    for name, joint in [(root, None), *((joint.child, joint) for joint in chain)]:
        if joint:
            pose, link = pose @ joint.origin, link + (joint.kind != "fixed")
        shapes[link] += [
            placed(x.triangles(), np.linalg.inv(frames[link]) @ pose) for x in description.links[name]
        ]
    return [np.vstack(own) for own in shapes]


def main(model: str, path: Path) -> None:
    arm = ur_kinematics(model)
    shapes = link_shapes(path, arm.frames(np.zeros(6)))
    # The foot of the first link is round and turns on the spot. On the link, it would seem to touch the
    # table.
    turret, base = Solid(shapes[1]).triangles, Solid(shapes[0])
    foot = placed(turret, arm.rest[0])[..., 2].max(1) < FOOT
    members = [
        Member("base", 0, base, []),
        Member("turret", 1, Solid(turret[~foot]), []),
    ]
    if foot.any():
        members.append(Member("foot", 0, Solid(placed(turret[foot], arm.rest[0])), []))
    joined = {
        frozenset(("foot", name)): "one joint joins them" for name in ("shoulder", "upper arm", "elbow")
    }
    upper = Solid(shapes[2])
    along = upper.triangles[..., 0].mean(1) / -arm.rest[1][0, 3]
    for name, low, high in (("shoulder", 0.87, 2), ("upper arm", 0.25, 0.87), ("elbow", -1, 0.25)):
        held = np.flatnonzero((low <= along) & (along < high))
        points = Solid(upper.triangles[held]).points(SPACING)
        above_table = placed(points, arm.frames(HOME)[2])[:, 2].min()
        members.append(Member(name, 2, upper, [], pack(upper, min(TOLERANCE, above_table / 3), held)))
        if not may_meet(arm, 2, points, np.zeros(len(points), int), 0, base, 40_000_000).any():
            joined[frozenset(("base", name))] = "they cannot meet"
    names = ("forearm", "wrist 1", "wrist 2", "wrist 3")
    members += [Member(name, link, Solid(shapes[link]), []) for link, name in enumerate(names, 3)]
    fitted = fit_arm(arm, members, TOLERANCE, joined, [HOME], BLOCKED)
    out = Path(__file__).parents[1] / "mfcbf_jax" / "arms" / "ur" / f"{model}.json"
    out.write_text(shapes_text(replace(fitted, surfaces=())) + "\n")
    print(
        model,
        [(part.name, len(own)) for part, own in zip(fitted.capsules, fitted.contents, strict=True)],
        fitted.left_out,
        fitted.notices,
    )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))

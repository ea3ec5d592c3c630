from dataclasses import replace

import numpy as np
import pytest
import trimesh

import mfcbf_jax as mf
from mfcbf_jax.arms.fitting.enclosure import enclosing_capsules
from mfcbf_jax.arms.geometry import nearest_share, pose_matrix

LINKS = {
    "base": '<box size="0.2 0.3 0.1"/>',
    "upper": '<cylinder radius="0.04" length="0.3"/>',
    "bracket": '<sphere radius="0.05"/>',
    "slide": '<mesh filename="package://my_arm/meshes/slide.stl" scale="0.001 0.001 0.002"/>',
    "hand": '<box size="0.05 0.1 0.02"/>',
    "left": '<box size="0.01 0.01 0.08"/>',
    "right": '<box size="0.01 0.01 0.08"/>',
}
JOINTS = [
    ("base", "upper", "continuous", "0 0 1"),
    ("upper", "bracket", "fixed", "1 0 0"),
    ("bracket", "slide", "prismatic", "0 3 4"),
    ("slide", "hand", "revolute", "0 -1 0"),
    ("hand", "left", "prismatic", "0 1 0"),
    ("hand", "right", "revolute", "1 0 0"),
]
TEXT = "".join(
    [
        '<robot name="arm">',
        *(
            f'<link name="{name}"><collision><origin xyz="0.01 0 0.1" rpy="0.1 0.2 0.3"/>'
            f"<geometry>{shape}</geometry></collision></link>"
            for name, shape in LINKS.items()
        ),
        *(
            f'<joint name="{child}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
            f'<origin xyz="0.1 -0.05 0.2" rpy="0.4 -0.7 1.1"/><axis xyz="{axis}"/>'
            '<limit lower="-0.3" upper="0.5" effort="1" velocity="1"/></joint>'
            for parent, child, kind, axis in JOINTS
        ),
        "</robot>",
    ]
)


@pytest.fixture
def path(tmp_path):
    for folder in ("urdf", "meshes"):
        (tmp_path / "my_arm" / folder).mkdir(parents=True)
    trimesh.creation.cone(30, 100).export(tmp_path / "my_arm/meshes/slide.stl")
    (tmp_path / "my_arm/urdf/arm.urdf").write_text(TEXT)
    return tmp_path / "my_arm/urdf/arm.urdf"


def test_mujoco_puts_the_hand_at_the_flange_and_every_shape_inside_a_capsule(path):
    mujoco = pytest.importorskip("mujoco")
    arm = mf.urdf_arm(path)
    assert (arm.lower.tolist(), arm.upper.tolist()) == ([-np.inf, -0.3, -0.3], [np.inf, 0.5, 0.5])
    mesh = (path.parents[1] / "meshes/slide.stl").read_bytes()
    model = mujoco.MjModel.from_xml_string(TEXT.replace("package://my_arm/meshes/", ""), {"slide.stl": mesh})
    data, radii = mujoco.MjData(model), np.array([[part.radius] for part in arm.capsules])
    assert radii[:-1].max() < 0.15
    corners = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    for q in np.random.default_rng(0).uniform(-0.3, 0.5, (30, 5)):
        data.qpos[:] = q
        mujoco.mj_kinematics(model, data)
        hand = data.body("hand")
        assert arm.flange_pose(q[:3])[:3] == pytest.approx(
            np.c_[hand.xmat.reshape(3, 3), hand.xpos], abs=1e-9
        )
        start, span = (x[..., None] for x in arm.segments(arm.frames(q[:3])))
        for geom, (kind, (x, y, z)) in enumerate(zip(model.geom_type, model.geom_size, strict=True)):
            local = {
                "mjGEOM_MESH": model.mesh_vert,
                "mjGEOM_BOX": corners * [x, y, z],
                "mjGEOM_CYLINDER": corners * [x, 0, y],
                "mjGEOM_SPHERE": corners * x / np.sqrt(3),
            }[mujoco.mjtGeom(kind).name]
            points = (local @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]).T[:, None]
            gaps = np.linalg.norm(points - start - nearest_share(points, start, span) * span, axis=0) - radii
            assert gaps.min(axis=0).max() < 1e-6


def test_a_tube_between_two_housings_gets_three_slim_capsules_that_hold_its_faces():
    across = (trimesh.creation.cylinder(0.05, 0.2, transform=pose_matrix([x, 0, 0])) for x in (0, 0.5))
    tube = trimesh.creation.cylinder(0.03, segment=[[0, 0, 0], [0.5, 0, 0]])
    mesh = trimesh.util.concatenate([*across, tube])
    bodies = enclosing_capsules(mesh.vertices[mesh.edges_unique])
    assert len(bodies) == 3
    assert max(body.radius for body in bodies) < 0.075
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 50)
    points = (shares @ mesh.triangles).reshape(-1, 3).T[:, None]
    start, end = np.array([body.ends for body in bodies]).transpose(1, 2, 0)[..., None]
    nearest = start + nearest_share(points, start, end - start) * (end - start)
    gaps = np.linalg.norm(points - nearest, axis=0) - [[body.radius] for body in bodies]
    assert gaps.min(axis=0).max() < 1e-9


@pytest.mark.parametrize(("height", "watched"), [(0.14, False), (0.12, True)])
def test_links_that_can_never_meet_are_not_watched_though_their_capsules_can(tmp_path, height, watched):
    # The base's top is at 0.1. The end turns about the vertical, and reaches 0.03 below its joint.
    shape = '<collision><origin xyz="{} 0 0"/><geometry><box size="{}"/></geometry></collision>'
    joint = (
        '<joint name="{1}" type="continuous"><parent link="{0}"/><child link="{1}"/>'
        '<origin xyz="{2}"/><axis xyz="0 0 1"/></joint>'
    )
    (tmp_path / "arm.urdf").write_text(
        f'<robot><link name="base">{shape.format(0, "0.2 0.2 0.2")}</link><link name="middle"/>'
        f'<link name="end">{shape.format(0.2, "0.3 0.06 0.06")}</link>'
        f"{joint.format('base', 'middle', '0 0 0')}{joint.format('middle', 'end', f'0.3 0 {height}')}</robot>"
    )
    arm = mf.urdf_arm(tmp_path / "arm.urdf")
    assert mf.arm_clearance(replace(arm, apart=())).self_distances([0, np.pi])["base", "end"] < 0
    assert bool(mf.arm_clearance(arm).self_distances([0, np.pi])) == watched


def test_tip_and_radius_need_no_mesh(path):
    (path.parents[1] / "meshes/slide.stl").unlink()
    with pytest.raises(mf.InputError, match=r"slide\.stl is not found"):
        mf.urdf_arm(path)
    arm = mf.urdf_arm(path, tip="left", radius=0.03)
    assert arm.joints == 4
    assert [(part.link, part.radius) for part in arm.capsules] == [(link, 0.03) for link in (0, 1, 1, 2, 3)]


def test_an_undeclared_prefix_is_read_as_ros_reads_it(path):
    arm = mf.urdf_arm(path)
    path.write_text(TEXT.replace("</robot>", "<drake:group/></robot>"))
    assert mf.urdf_arm(path) == arm


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</robot>", "", "no element found"),
        ("</robot>", "<xacro:include/></robot>", "xacro"),
        ("</robot>", '<link name="loose"/></robot>', "one tree"),
        ('<parent link="base"/>', '<parent link="hand"/>', "one tree"),
        ('<parent link="base"/>', "", "needs a parent"),
        ("continuous", "floating", "floating"),
        ('<axis xyz="0 3 4"/>', '<mimic joint="upper"/>', "mimics"),
        ("0 3 4", "0 0 0", "zero length"),
        ("0.4 -0.7 1.1", "0.4 ${pi}", "rpy in <origin>"),
        ("collision", "inertial", "no collision shapes"),
        ("meshes/slide.stl", "urdf/arm.urdf", "cannot be read"),
    ],
)
def test_a_faulty_urdf_is_refused_with_the_cause(path, old, new, message):
    path.write_text(TEXT.replace(old, new))
    with pytest.raises(mf.InputError, match=message):
        mf.urdf_arm(path)

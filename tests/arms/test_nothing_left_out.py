"""Every shape that Pinocchio or MuJoCo loads from a file is inside the capsules, or `coverage()` names it.

MFCBF_RANDOM_TREES=100 draws more of the random files.
"""

import os
import shutil

import numpy as np
import pytest
import trimesh

import mfcbf_jax as mf
from mfcbf_jax.arms.geometry import nearest_share

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TREES, LOOSE = int(os.environ.get("MFCBF_RANDOM_TREES", 3)), 0.06  # a loose fit is a quick one
BALL = trimesh.creation.icosphere(1).vertices
CORNERS = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
RIM = np.array([[np.cos(k), np.sin(k), side] for k in range(12) for side in (-1, 1)])


def outside(arm, q, points):
    """How far the worst of the points is from the nearest piece."""
    pieces = [piece for own in arm.contents for piece in own]
    start, span = (x[..., None] for x in arm.segments(arm.frames(np.array(q, float)), pieces))
    points = np.array(points, float).T[:, None]
    gaps = np.linalg.norm(points - start - nearest_share(points, start, span) * span, axis=0)
    return (gaps - [[piece.radius] for piece in pieces]).min(0).max()


def surface(kind, size):
    """Points of a primitive, by MuJoCo's sizes."""
    if kind == "capsule":
        return np.vstack([BALL * size[0] + [0, 0, side * size[1]] for side in (-1, 1)])
    if kind == "cylinder":
        return RIM * [size[0], size[0], size[1]]
    return {"box": CORNERS * size, "sphere": BALL * size[0], "ellipsoid": BALL * size}[kind]


def words(values):
    return " ".join(f"{value:.4f}" for value in values)


def link(name, shape, origin=""):
    return f'<link name="{name}"><collision>{origin}<geometry><{shape}/></geometry></collision></link>'


def joint(child, parent, kind="revolute", limits=(-1, 1), inside='<axis xyz="0 0 1"/>'):
    return (
        f'<joint name="{child}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>{inside}'
        f'<limit lower="{limits[0]}" upper="{limits[1]}" effort="1" velocity="1"/></joint>'
    )


def urdf(folder, *parts):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "robot.urdf").write_text(f'<robot name="r"><link name="base"/>{"".join(parts)}</robot>')
    return folder / "robot.urdf"


def package(folder, sides, name=None):
    """A package whose one mesh, like any other's, is called base_link.stl."""
    (folder / "meshes").mkdir(parents=True)
    trimesh.creation.box(sides).export(folder / "meshes" / "base_link.stl")
    if name:
        (folder / "package.xml").write_text(f"<package><!-- <name>x</name> --><name>{name}</name></package>")
    return folder


@pytest.fixture(autouse=True)
def _no_ros(monkeypatch):
    for variable in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH"):
        monkeypatch.delenv(variable, raising=False)


@pytest.mark.parametrize("start", ["package://", "file:///home/someone/install/share/"])
@pytest.mark.parametrize(("folder", "name"), [("gripper_description", None), ("ros", "gripper_description")])
def test_a_mesh_comes_from_the_package_that_is_named(start, folder, name, tmp_path, monkeypatch):
    own = package(tmp_path / "ws/src/arm_description", [0.04] * 3)
    package(tmp_path / "ws/src/vendor" / folder, [0.04, 0.04, 0.3], name)
    mesh = f'mesh filename="{start}gripper_description/meshes/base_link.stl"'
    path = urdf(own / "urdf", joint("tool", "base"), link("tool", mesh))
    assert outside(mf.urdf_arm(path, tolerance=LOOSE), [0], CORNERS * [0.02, 0.02, 0.15]) < 0
    shutil.move(tmp_path / "ws/src/vendor", tmp_path / "elsewhere")
    with pytest.raises(mf.InputError, match=r"gripper_description/meshes/base_link\.stl is not found"):
        mf.urdf_arm(path)
    monkeypatch.setenv("ROS_PACKAGE_PATH", str(tmp_path / "elsewhere"))
    assert outside(mf.urdf_arm(path, tolerance=LOOSE), [0], [[0, 0, 0.15]]) < 0


def test_a_copy_of_one_package_is_used_with_a_notice_and_two_rivals_are_refused(tmp_path):
    parts = joint("tool", "base"), link("tool", 'mesh filename="package://hand/meshes/base_link.stl"')
    path = urdf(package(tmp_path / "copy", [0.04, 0.04, 0.3]) / "urdf", *parts)
    assert "taken for its own" in str(mf.arm_clearance(mf.urdf_arm(path, tolerance=LOOSE)).coverage())
    for vendor, side in (("a", 0.1), ("b", 0.2)):
        package(tmp_path / "src" / vendor / "hand", [side] * 3)
    with pytest.raises(mf.InputError, match="hand is there twice"):
        mf.urdf_arm(urdf(tmp_path / "src/arm", *parts))


def test_a_mimic_joint_follows_its_leader_and_not_its_own_limits(tmp_path):
    def finger(name, mimic=""):
        shape = link(name, 'sphere radius="0.01"', '<origin xyz="0.2 0 0"/>')
        return shape + joint(name, "hand", limits=(0, 0.8), inside=f'<axis xyz="0 0 1"/>{mimic}')

    fingers = finger("a"), finger("b", '<mimic joint="a" multiplier="-1"/>')
    third = finger("c", '<mimic joint="b" multiplier="2" offset="-1"/>')
    path = urdf(tmp_path, joint("hand", "base"), link("hand", 'sphere radius="0.03"'), *fingers, third)

    def tips(angle):
        return [[0.21 * np.cos(x), 0.21 * np.sin(x), 0] for x in (angle, -angle, -2 * angle - 1)]

    arm = mf.urdf_arm(path, tolerance=LOOSE)
    assert max(outside(arm, [0], tips(angle)) for angle in (0, 0.4, 0.8)) < 0
    posed = mf.urdf_arm(path, pose={"a": 0.3})
    assert outside(posed, [0], tips(0.3)) < 0 and max(part.radius for part in posed.capsules[1:]) < 0.011


def test_nested_links_get_a_notice_that_says_what_to_type(tmp_path):
    parts = [
        link(f"tube{k}", 'capsule radius="0.02" length="0.2"')
        + joint(f"tube{k}", f"tube{k - 1}" if k else "base", "prismatic", (0, 0.19))
        for k in range(3)
    ]
    with pytest.warns(UserWarning, match=r'ignore=\[\["tube0", "tube2"\]\]'):
        arm = mf.urdf_arm(urdf(tmp_path, *parts))
    assert "nested" in str(mf.arm_clearance(arm).coverage())
    assert not mf.arm_clearance(arm, ignore=[["tube0", "tube2"]]).coverage().notices


def test_equal_chains_are_named_with_the_tip_to_give(tmp_path):
    def arms(root):
        return [
            link(name, 'sphere radius="0.02"') + joint(name, parent, inside='<origin xyz="0 0 0.1"/>')
            for side in ("left", "right")
            for name, parent in ((f"{side}_arm", root), (f"{side}_hand", f"{side}_arm"))
        ]

    with pytest.raises(mf.InputError, match=r'tip="left_hand" or .* tip=\["left_hand", "right_hand"\]'):
        mf.urdf_arm(urdf(tmp_path, *arms("base")))
    path = urdf(tmp_path, link("torso", 'sphere radius="0.02"'), joint("torso", "base"), *arms("torso"))
    with pytest.warns(UserWarning, match=r'tip: \["left_hand", "right_hand"\]'):
        mf.urdf_arm(path)
    assert mf.urdf_arm(path, ["left_hand", "right_hand"]).joints == 5


def test_a_radius_says_which_links_it_leaves_bare(tmp_path):
    far = '<origin xyz="0 0 0.3"/>'
    parts = [link(name, 'sphere radius="0.1"') for name in ("upper", "hand")]
    path = urdf(tmp_path, *parts, joint("upper", "base", inside=far), joint("hand", "upper", inside=far))
    assert "These links have none: hand." in str(mf.arm_clearance(mf.urdf_arm(path, radius=0.02)).coverage())


def mjcf(folder, hand, rest=""):
    pytest.importorskip("mujoco")
    trimesh.creation.box([0.6, 0.02, 0.02]).export(folder / "bar.stl")
    (folder / "arm.xml").write_text(
        '<mujoco><asset><mesh name="bar" file="bar.stl"/></asset><worldbody>'
        '<geom name="floor" type="plane" size="1 1 1" pos="0 0 -1"/>'
        f'<body name="hand"><joint/><geom size="0.03"/>{hand}</body></worldbody>{rest}</mujoco>'
    )
    return mf.mjcf_arm(folder / "arm.xml", "hand", tolerance=LOOSE)


def test_geoms_that_collide_by_a_pair_or_as_a_distance_field_are_enclosed(tmp_path):
    tool = '<geom name="tool" type="capsule" fromto="0 0 0 0.3 0 0" size="0.01" contype="0" conaffinity="0"/>'
    paired = mjcf(tmp_path, tool, '<contact><pair geom1="tool" geom2="floor"/></contact>')
    assert outside(paired, [0], [[0.31, 0, 0]]) < 0 < outside(mjcf(tmp_path, tool), [0], [[0.31, 0, 0]])
    assert outside(mjcf(tmp_path, '<geom type="sdf" mesh="bar"/>'), [0], CORNERS * [0.3, 0.01, 0.01]) < 0


def test_a_flex_is_named_as_not_guarded(tmp_path):
    cable = '<flexcomp name="cable" type="grid" count="3 1 1" dim="1" spacing="0.1 0.1 0.1" rigid="true"/>'
    assert "flex cable is NOT guarded" in str(mf.arm_clearance(mjcf(tmp_path, cable)).coverage())


def random_tree(random):
    """Each link's parent and joint: a chain of two, and three more links anywhere off it."""
    for k in range(5):
        kind = random.choice(["revolute", "prismatic", "fixed"][: 2 + (k > 1)])
        limits = (np.sort(random.uniform(-1, 1, 2)) + np.array([0, 0.05])) * (
            0.1 if kind == "prismatic" else 1.2
        )
        axis = random.normal(size=3)
        yield k, k - 1 if k < 2 else random.integers(k), kind, limits.round(3), axis / np.linalg.norm(axis)


@pytest.mark.parametrize("seed", range(TREES))
def test_all_that_pinocchio_loads_is_enclosed(seed, tmp_path):
    pin, random = pytest.importorskip("pinocchio"), np.random.default_rng(seed)
    for name in ("own", "vendor/a", "vendor/b"):
        package(tmp_path / "src" / name, random.uniform(0.02, 0.15, 3), name.split("/")[-1])
    parts, travel, mimics = [], {}, {}
    for k, parent, kind, limits, axis in random_tree(random):
        size, name, mimic = random.uniform(0.01, 0.08, 3), f"l{k}", ""
        shape = random.choice(
            [
                f'box size="{words(size)}"',
                f'sphere radius="{size[0]}"',
                f'cylinder radius="{size[0] / 2}" length="{size[1]}"',
                *(f'mesh filename="package://{x}/meshes/base_link.stl"' for x in ("own", "a", "b")),
            ]
        )
        if k > 1 and kind != "fixed" and random.random() < 0.6:
            factor = random.uniform(-1, 1) * (0.1 if kind == "prismatic" else 1)
            mimics[name] = str(random.choice(list(travel))), factor, limits[0]
            mimic = '<mimic joint="{}" multiplier="{}" offset="{}"/>'.format(*mimics[name])
        travel |= {name: limits} if kind != "fixed" else {}
        at, origin = (
            f'<origin xyz="{words(random.uniform(-0.1, 0.1, 3))}" rpy="{words(random.uniform(-3, 3, 3))}"/>'
            for _ in range(2)
        )
        inside = f'{origin}<axis xyz="{words(axis)}"/>{mimic}'
        parts += [link(name, shape, at), joint(name, f"l{parent}" if k else "base", kind, limits, inside)]
    path = urdf(tmp_path / "src/own/urdf", *parts)
    arm, model = mf.urdf_arm(path, "l1", tolerance=LOOSE), pin.buildModelFromUrdf(str(path))
    folders = [str(tmp_path / "src"), str(tmp_path / "src/vendor")]
    shapes, data = (
        pin.buildGeomFromUrdf(model, str(path), pin.COLLISION, package_dirs=folders),
        model.createData(),
    )
    assert shapes.ngeoms == 5
    for _ in range(30):
        q = {name: np.interp(random.uniform(-0.5, 1.5), [0, 1], ends) for name, ends in travel.items()}
        for name, (leader, factor, offset) in mimics.items():
            q[name] = factor * q[leader] + offset
        pin.forwardKinematics(model, data, np.array([q[name] for name in list(model.names)[1:]]))
        for shape in shapes.geometryObjects:
            solid, pose = shape.geometry, data.oMi[shape.parentJoint] * shape.placement
            if (kind := type(solid).__name__.lower()) == "box":
                points = surface(kind, solid.halfSide)
            elif kind in ("sphere", "cylinder"):
                points = surface(kind, np.array([solid.radius, getattr(solid, "halfLength", 0), 0]))
            else:
                points = solid.vertices()
            assert outside(arm, [q["l0"], q["l1"]], points @ pose.rotation.T + pose.translation) < 1e-6


@pytest.mark.parametrize("seed", range(TREES))
def test_all_that_mujoco_collides_is_enclosed(seed, tmp_path):
    mujoco, random = pytest.importorskip("mujoco"), np.random.default_rng(seed)
    trimesh.creation.cone(0.03, 0.12).export(tmp_path / "cone.stl")
    bodies, pairs = "@-1", ""
    for k, parent, kind, limits, axis in random_tree(random):
        inside = f'<joint name="l{k}" type="{kind}" axis="{words(axis)}" range="{words(limits)}" ref="0.05"/>'
        inside = "" if kind == "fixed" else inside.replace("revolute", "hinge").replace("prismatic", "slide")
        for n in range(2):
            shape = random.choice(["box", "sphere", "capsule", "cylinder", "ellipsoid", "mesh", "sdf"])
            size = (
                'mesh="cone"'
                if shape in ("mesh", "sdf")
                else f'size="{words(random.uniform(0.01, 0.04, 3))}"'
            )
            paired = random.random() < 0.4
            pairs += f'<pair geom1="g{k}{n}" geom2="floor"/>' * paired
            inside += (
                f'<geom name="g{k}{n}" type="{shape}" {size} pos="{words(random.uniform(-0.08, 0.08, 3))}" '
                f'euler="{words(random.uniform(-3, 3, 3))}" contype="{1 - paired}" conaffinity="0"/>'
            )
        body = f'<body name="l{k}" pos="{words(random.uniform(-0.1, 0.1, 3))}">{inside}@{k}</body>'
        bodies = bodies.replace(f"@{parent}", f"{body}@{parent}")
    for k in range(-1, 5):
        bodies = bodies.replace(f"@{k}", "")
    (path := tmp_path / "arm.xml").write_text(
        '<mujoco><compiler angle="radian"/><asset><mesh name="cone" file="cone.stl"/></asset><worldbody>'
        f'<geom name="floor" type="plane" size="1 1 1"/>{bodies}</worldbody>'
        f"<contact>{pairs}</contact></mujoco>"
    )
    arm, model = mf.mjcf_arm(path, "l1", tolerance=LOOSE), mujoco.MjModel.from_xml_path(str(path))
    assert "shapes of world" in str(mf.arm_clearance(arm).coverage())
    data, (lower, upper) = mujoco.MjData(model), model.jnt_range.T
    for _ in range(30):
        data.qpos = lower + random.uniform(-0.5, 1.5, model.nq).clip(0, 1) * (upper - lower)
        mujoco.mj_kinematics(model, data)
        for geom in range(1, model.ngeom):
            kind = mujoco.mjtGeom(model.geom_type[geom]).name.removeprefix("mjGEOM_").lower()
            points = model.mesh_vert if kind in ("mesh", "sdf") else surface(kind, model.geom_size[geom])
            points = points @ data.geom_xmat[geom].reshape(3, 3).T + data.geom_xpos[geom]
            assert outside(arm, [data.joint(name).qpos[0] for name in arm.joint_names], points) < 1e-6

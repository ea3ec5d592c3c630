"""Nothing in an arm's file drops out silently: visual shapes, flat links, MJCF, and a second arm."""

import jax
import numpy as np
import pytest

import mfcbf_jax as mf


def joint(name, parent, child, xyz, axis):
    return (
        f'<joint name="{name}" type="revolute"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{xyz}"/><axis xyz="{axis}"/><limit lower="-3" upper="3"/></joint>'
    )


def link(name, height, shape, kind="collision"):
    inside = f'<origin xyz="0 0 {height}"/><geometry><{shape}/></geometry>'
    return f'<link name="{name}"><{kind}>{inside}</{kind}></link>'


def urdf(folder, *parts):
    (folder / "arm.urdf").write_text(f'<robot name="r"><link name="base"/>{"".join(parts)}</robot>')
    return folder / "arm.urdf"


def least(clearance, q):
    return min(
        [*clearance.self_distances(q).values(), *(x.min() for x in clearance.distances(np.array(q, float)))]
    )


def test_a_link_with_only_a_visual_shape_is_guarded_with_a_notice(tmp_path):
    path = urdf(
        tmp_path,
        joint("a", "base", "lower", "0 0 0", "0 1 0"),
        link("lower", 0.2, 'cylinder radius="0.02" length="0.4"'),
        joint("b", "lower", "tip", "0 0 0.4", "0 1 0"),
        link("tip", 0.1, 'cylinder radius="0.02" length="0.2"', "visual"),
    )
    with pytest.warns(UserWarning, match="tip has no collision shape"):
        ceiling = mf.arm_clearance(mf.urdf_arm(path), mf.plane([0, 0, 0.5], [0, 0, -1]))
    assert -0.12 <= least(ceiling, [0, 0]) <= -0.1 and "visual shape" in str(ceiling.coverage())


@pytest.fixture
def probe(tmp_path):
    """Level, the probe is 0.1 − 0.01 − 0.004 above the plate."""
    return urdf(
        tmp_path,
        joint("a", "base", "plate", "0 0 0", "0 0 1"),
        link("plate", 0, 'box size="0.22 0.2 0.02"'),
        joint("b", "plate", "stem", "0 0 0.04", "0 0 1"),
        link("stem", 0.03, 'sphere radius="0.01"'),
        joint("c", "stem", "probe", "0 0 0.06", "0 1 0"),
        link("probe", 0.07, 'cylinder radius="0.004" length="0.14"'),
    )


def test_a_flat_link_is_kept_from_the_probe_above_it(probe):
    body = mf.arm_clearance(mf.urdf_arm(probe))
    assert least(body, [0, 0, 2.6]) < 0 and 0.07 < least(body, [0, 0, np.pi / 2]) <= 0.086
    assert body.coverage().pairs == (("plate", "probe"),)


def test_only_the_user_or_an_srdf_exempts_a_pair_that_can_meet(probe):
    srdf = probe.with_suffix(".srdf")
    srdf.write_text('<robot><disable_collisions link1="probe" link2="plate" reason="Never"/></robot>')
    assert (
        "SRDF" in mf.arm_clearance(mf.urdf_arm(probe, srdf=srdf)).coverage().unguarded_pairs["plate", "probe"]
    )
    arm, floor = mf.urdf_arm(probe), mf.plane([0, 0, -1], [0, 0, 1])
    assert (
        "you ignore"
        in mf.arm_clearance(arm, floor, ignore=[("plate", "probe")])
        .coverage()
        .unguarded_pairs["plate", "probe"]
    )
    with pytest.warns(UserWarning, match="put the pair in a list"):
        assert mf.arm_clearance(arm, floor, ignore=("plate", "probe")).coverage().guarded == ("stem",)


@pytest.fixture
def two_arms(tmp_path):
    """Two rods 0.6 m apart, which lean in one plane."""
    rod = 'capsule radius="0.03" length="0.5"'
    parts = [
        (joint(f"{side}_lean", "base", side, f"{x} 0 0", "0 1 0"), link(side, 0.25, rod))
        for side, x in (("left", -0.3), ("right", 0.3))
    ]
    return urdf(tmp_path, *parts[0], *parts[1])


def test_two_chains_are_guarded_against_each_other(two_arms):
    both = mf.arm_clearance(mf.urdf_arm(two_arms, ["left", "right"]))
    assert least(both, [0.5, -0.5]) == pytest.approx(0.6 - np.sin(0.5) - 0.06, abs=1e-4)
    with jax.enable_x64(True):
        u = np.array(jax.jit(mf.filter_command)(both, np.array([0.5, -0.5]), np.array([1.0, -1.0]), 2.0)[0])
    assert np.cos(0.5) * u[0] == pytest.approx(2 * (0.54 - np.sin(0.5)), abs=1e-3) and u[1] == pytest.approx(
        -u[0]
    )


def test_the_other_arm_stands_where_pose_says(two_arms):
    with pytest.warns(UserWarning, match="right_lean are outside the chain"):
        mf.urdf_arm(two_arms, "left")
    arm = mf.urdf_arm(two_arms, "left", pose={"right_lean": -0.5})
    (right,) = (arm.capsules[k] for k in arm.named("right"))
    assert right.radius == pytest.approx(0.03, abs=1e-4)
    assert min(right.start[0], right.end[0]) == pytest.approx(0.3 - 0.5 * np.sin(0.5), abs=1e-4)
    assert least(mf.arm_clearance(arm), [0.5]) == pytest.approx(0.54 - np.sin(0.5), abs=1e-4)


def test_a_mesh_path_from_another_computer_is_looked_for_beside_the_file(tmp_path):
    import trimesh

    shape = 'mesh filename="file:///home/someone/robot/meshes/rod.stl"'
    path = urdf(tmp_path, joint("a", "base", "rod", "0 0 0", "0 1 0"), link("rod", 0.2, shape))
    with pytest.raises(mf.InputError, match=r"someone/robot/meshes/rod\.stl is not found"):
        mf.urdf_arm(path)
    (tmp_path / "meshes").mkdir()
    trimesh.creation.box([0.02, 0.02, 0.4]).export(tmp_path / "meshes" / "rod.stl")
    assert 0.08 < least(mf.arm_clearance(mf.urdf_arm(path), mf.plane([0, 0, 0.5], [0, 0, -1])), [0]) <= 0.1


MJCF = """<mujoco><worldbody><body name="turret" pos="0.1 0 0.2" euler="0 20 0">
  <joint name="a" axis="0 0 1" ref="15"/><geom type="sphere" size="0.05"/>
  <body name="boom" pos="0 0.02 0.1"><joint name="b" axis="0 1 0" pos="0.01 0 -0.02" range="-90 90"/>
    <joint name="c" type="slide" axis="1 0 0" range="0 0.2"/>
    <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02"/>
    <body name="hand" pos="0.3 0 0" euler="10 0 30"><joint name="d" axis="1 0 1"/>
      <geom type="box" size="0.05 0.03 0.01" pos="0.05 0 0"/><site name="tool" pos="0.1 0 0"/>
</body></body></body>
<body name="ball" mocap="true"><geom name="ball" size="0.05"/></body></worldbody></mujoco>"""


def test_an_mjcf_arm_agrees_with_mujoco(tmp_path):
    mujoco = pytest.importorskip("mujoco")
    (tmp_path / "arm.xml").write_text(MJCF)
    with pytest.warns(UserWarning, match="ball are no part of the arm"):
        arm = mf.mjcf_arm(tmp_path / "arm.xml", "tool")
    model = mujoco.MjModel.from_xml_string(MJCF)
    data, random, linear, angular = mujoco.MjData(model), np.random.default_rng(0), *np.zeros((2, 3, 4))
    for _ in range(50):
        data.qpos = q = random.uniform([-3, -1.5, 0, -3], [3, 1.5, 0.2, 3])
        data.mocap_pos[0] = center = random.uniform(-0.4, 0.6, 3)
        mujoco.mj_forward(model, data)
        mujoco.mj_jacSite(model, data, linear, angular, 0)
        np.testing.assert_allclose(arm.flange_pose(q)[:3, 3], data.site_xpos[0], atol=1e-12)
        np.testing.assert_allclose(mf.jacobian(arm, q), np.vstack([linear, angular]), atol=1e-12)
        true = min(mujoco.mj_geomDistance(model, data, k, 3, 9, None) for k in range(3))
        assert (
            true - 0.02 <= mf.arm_clearance(arm, mf.sphere(center, 0.05)).distances(q)[0].min() <= true + 1e-9
        )


def test_joint_velocities_give_the_twist_and_stay_finite_at_a_singularity():
    arm, q, twist = mf.ur_arm("ur5e"), np.array([0.3, -1.2, 1.4, -1.7, -1.5, 0.2]), [0.1, 0, -0.05, 0, 0, 0]
    u = mf.joint_velocity(arm, q, twist)
    moved = (arm.flange_pose(q + 1e-6 * u) - arm.flange_pose(q - 1e-6 * u)) / 2e-6
    np.testing.assert_allclose(moved[:3], np.column_stack([np.zeros((3, 3)), twist[:3]]), atol=1e-8)
    assert np.abs(mf.joint_velocity(arm, np.zeros(6), twist)).max() < 10

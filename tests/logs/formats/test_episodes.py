"""LeRobot's folders and HDF5, written here as their own tools lay them out."""

import json
import runpy
import sys
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pytest

import mfcbf_jax as mf

JOINTS = ["shoulder_pan", "shoulder_lift", "elbow_flex", "wrist_flex", "wrist_roll", "gripper"]


def episode(number, joints=6, frames=300):
    """In radians: a teleoperator's smooth moves, and a servo that follows them."""
    random, time = np.random.default_rng(number), np.arange(frames)[:, None, None] / 30
    action = (
        random.uniform(0.05, 0.2, (3, joints)) * np.sin(random.uniform(0.5, 4, (3, joints)) * time)
    ).sum(1)
    robot, states = mf.ServoRobot(action[0], period=1 / 30, delay=0.07, frequency=28), []
    for target in action:
        states.append(robot.read().q)
        robot.send(target)
    return action, np.array(states)


def lerobot(folder, version, count=3):
    names = (
        [f"{joint}.pos" for joint in JOINTS] if version == 3 else {"motors": [f"main_{x}" for x in JOINTS]}
    )
    feature = {"dtype": "float32", "shape": [6], "names": names}
    info = {
        "codebase_version": f"v{version}.0",
        "fps": 30,
        "features": {"action": feature, "observation.state": feature},
    }
    (folder / "meta").mkdir(parents=True), (data := folder / "data" / "chunk-000").mkdir(parents=True)
    (folder / "meta" / "info.json").write_text(json.dumps(info))
    tables = []
    for number in range(count):
        action, state = (np.degrees(x).astype(np.float32).tolist() for x in episode(number))
        stamps = {
            "timestamp": np.arange(300, dtype=np.float32) / 30,
            "frame_index": range(300),
            "episode_index": number,
        }
        tables.append(pl.DataFrame({"action": action, "observation.state": state, **stamps}))
    for number, table in enumerate([pl.concat(tables)] if version == 3 else tables):
        table.write_parquet(
            data / (f"file-{number:03}.parquet" if version == 3 else f"episode_{number:06}.parquet")
        )
    return folder


def check(log, joints, columns, count):
    assert len(set(log.trial)) == count and log.period == pytest.approx(1 / 30, rel=1e-3)
    action, state = episode(0, joints)
    own = log.trial == log.trial[0]
    np.testing.assert_allclose(log.target[own], action[: own.sum(), columns], atol=1e-6)
    np.testing.assert_allclose(log.position[own], state[: own.sum(), columns], atol=1e-6)
    assert "gripper" in " ".join((*log.warnings, *log.understood))


@pytest.mark.parametrize("version", [2, 3])
def test_lerobot(version, tmp_path):
    folder = lerobot(tmp_path / "set", version)
    with pytest.raises(mf.InputError, match=r"units\.position="):
        mf.read_log(folder)
    check(mf.read_log(folder, units={"position": "deg"}), 6, slice(5), 3)


def data_set(folder, names, action, state, keys=("action", "observation.state")):
    (folder / "meta").mkdir(), (folder / "data").mkdir()
    info = {"fps": 30, "features": {key: {"names": names} for key in keys}}
    (folder / "meta" / "info.json").write_text(json.dumps(info))
    stamps = {"timestamp": np.arange(len(action), dtype=np.float32) / 30, "episode_index": 0}
    pl.DataFrame({keys[0]: action.tolist(), keys[1]: state.tolist(), **stamps}).write_parquet(
        folder / "data/a.parquet"
    )
    return folder


def test_actions_and_state_in_any_format(tmp_path):
    action, state = episode(0, 2)
    np.savez(tmp_path / "a.npz", actions=action, state=state)
    header = "action_0,action_1,state_0,state_1"
    np.savetxt(tmp_path / "a.csv", np.hstack([action, state]), delimiter=",", header=header, comments="")
    for path in (
        tmp_path / "a.npz",
        tmp_path / "a.csv",
        data_set(tmp_path, None, action, state, ("actions", "state")),
    ):
        log = mf.read_log(path, rate_hz=30)
        np.testing.assert_allclose([log.target, log.position], [action, state])


def test_two_arms_keep_the_data_sets_order(tmp_path):
    joints = ["shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3"]
    names, (action, state) = [f"{side}_{x}" for side in ("right", "left") for x in joints], episode(0, 12)
    log = mf.read_log(data_set(tmp_path, [f"{name}.pos" for name in names], action, state))
    assert (log.names, log.joints) == (tuple(names), tuple(range(12)))
    np.testing.assert_allclose(log.target, action)


def test_torques_velocities_and_a_base_are_no_joints_of_the_arm(tmp_path):
    names = [f"joint_{k}.{kind}" for k in (1, 2) for kind in ("pos", "vel", "torque")] + [
        "x.vel",
        "theta.vel",
    ]
    action, state = episode(0, 8)
    log = mf.read_log(data_set(tmp_path, names, action, state), units={"position": "deg"})
    assert log.names == ("joint_1", "joint_2") and "arm takes positions: x, theta." in " ".join(log.warnings)
    np.testing.assert_allclose(log.position, np.radians(state[:, [0, 3]]))


@pytest.mark.parametrize(
    ("names", "unit"), [("ee.x ee.y ee.z", "m/s"), ("x y yaw", "SI"), ("hip_x hip_y knee", "rad/s")]
)
def test_cartesian_columns_are_in_metres(names, unit, tmp_path):
    assert mf.read_log(data_set(tmp_path, names.split(), *episode(0, 3))).unit == unit


def test_a_nominal_clock_is_warned_of_and_can_be_corrected(tmp_path):
    folder = data_set(tmp_path, None, *episode(0, 2))
    assert "clock is nominal" in mf.read_log(folder).warnings[0]
    corrected = mf.read_log(folder, rate_hz=25)
    assert corrected.period == pytest.approx(0.04) and not corrected.warnings
    (folder / "meta" / "info.json").write_text('{"fps": "30"}')
    assert "clock is nominal" in mf.read_log(folder).warnings[0]
    (folder / "meta" / "info.json").write_text('{"fps": 30,}')
    with pytest.raises(mf.InputError, match=r"info\.json is not JSON"):
        mf.read_log(folder)


@pytest.mark.parametrize("width", [8, 12])
def test_a_base_that_takes_velocities_does_not_make_the_arm_take_them(width, tmp_path):
    action, state = episode(0, width)
    parts = {"arms": {"right": {"type": "JOINT_POSITION"}}, "base": {"type": "JOINT_VELOCITY"}}
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        file["data/demo_0/actions"], file["data/demo_0/obs/robot0_joint_pos"] = action, state[:, :7]
        file["data/demo_0/obs/robot0_joint_vel"] = 30 * np.gradient(state[:, :7], axis=0)
        settings = {"control_freq": 30, "controller_configs": {"type": "BASIC", "body_parts": parts}}
        file["data"].attrs["env_args"] = json.dumps({"env_kwargs": settings})
    check(mf.read_log(tmp_path / "demo.hdf5"), width, slice(7), 1)


def test_aloha(tmp_path):
    for number in range(2):
        with h5py.File(tmp_path / f"episode_{number}.hdf5", "w") as file:
            file["action"], file["observations/qpos"] = episode(number, 14)
            file["observations/images/top"] = np.zeros((300, 4, 4, 3), np.uint8)
    with pytest.raises(mf.InputError, match="rate_hz="):
        mf.read_log(tmp_path)
    check(mf.read_log(tmp_path, rate_hz=30, units={"position": "rad"}), 14, [*range(6), *range(7, 13)], 2)


def test_robomimic(tmp_path):
    with h5py.File(tmp_path / "demo.hdf5", "w") as file:
        for number in range(3):
            action, state = episode(number, 8)
            file[f"data/demo_{number}/actions"], file[f"data/demo_{number}/obs/robot0_joint_pos"] = (
                action,
                state[:, :7],
            )
        file["data"].attrs["env_args"] = json.dumps({"env_kwargs": {"control_freq": 30}})
    check(mf.read_log(tmp_path / "demo.hdf5", units={"position": "rad"}), 8, slice(7), 3)


@pytest.mark.filterwarnings("ignore:.*(visual shape|tolerance)")
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_the_example_keeps_a_policy_off_the_table(tmp_path, monkeypatch, robots):
    script = Path(__file__).parents[3] / "examples" / "guard_a_policy.py"
    urdf = robots / "so_arm_description/urdf/so101.urdf"
    monkeypatch.setattr(sys, "argv", ["", str(lerobot(tmp_path / "set", 3, count=12)), str(urdf)])
    names = runpy.run_path(str(script))
    assert len(script.read_text("utf-8").splitlines()) < 30
    assert min(names["clearance"]) > 0 and names["info"].status <= mf.Status.FILTERED
    table = mf.arm_clearance(names["arm"], mf.plane([0, 0, 0], [0, 0, 1]))
    assert min(table.distances(q)[0].min() for q in names["policy"]) < -0.03

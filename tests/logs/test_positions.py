"""Robots that take positions, and telling their logs from those of velocities."""

import os

import numpy as np
import pytest
from scipy.signal import lfilter

import mfcbf_jax as mf

PERIOD, QUICK = 0.02, mf.Settings(learner=None)


def answer(command, delay=3, lag=0.08):
    pole = np.exp(-PERIOD / lag)
    return command[0] + lfilter([0] * (1 + delay) + [1 - pole], [1, -pole], command - command[0])


def steps(random, count=40, top=0.2):
    levels = random.uniform(-top, top, (count, 3)) * [0, 1, 1]
    return np.repeat([*levels.ravel(), 0], 50)


def save(path, names, *columns):
    time = PERIOD * np.arange(len(columns[0]))
    header = ",".join(["time", *names])
    np.savetxt(path, np.column_stack([time, *columns]), "%.7f", ",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def motion():
    """The same motion as velocities, and as positions."""
    random = np.random.default_rng(0)
    command = steps(random)
    target = 0.6 + PERIOD * np.cumsum(command)
    return command, answer(command) + random.normal(0, 3e-4, len(command)), target, answer(target)


def test_one_motion_gives_one_alpha_however_it_is_logged(motion, tmp_path):
    command, velocity, target, position = motion
    time = PERIOD * np.arange(len(command))
    stamps = np.column_stack([1_700_000_000 + np.arange(len(time)) // 50, np.arange(len(time)) % 50 * 2e7])
    np.savetxt(tmp_path / "bare.csv", np.column_stack([stamps, command, velocity]), "%d,%d,%.7f,%.7f")
    logs = (
        mf.log_from_arrays(time, command, velocity),
        mf.read_log(tmp_path / "bare.csv", columns={"time": [0, 1], "command": 2, "velocity": 3}),
        mf.log_from_positions(time, target, position),
        mf.read_log(save(tmp_path / "a.csv", ["goal", "reached"], target, position), command="position"),
        mf.read_log(save(tmp_path / "b.csv", ["cmd_vel", "actual_pos"], command, position)),
    )
    certificates = [mf.learn_certificate(log, QUICK) for log in logs]
    first, stamped, *others = (certificate.alpha for certificate in certificates)
    assert stamped == pytest.approx(first, rel=1e-3) and others == pytest.approx([first] * 3, rel=0.25)
    assert [x.data.command for x in certificates] == ["velocity"] * 2 + ["position"] * 2 + ["velocity"]
    assert [x.data.speed[0] for x in certificates] == pytest.approx([np.abs(command).max()] * 5, rel=0.05)


NAMES = [
    ("a", "b"),
    ("goal", "reached"),
    ("cmd", "actual"),
    ("target_q", "actual_q"),
    ("cmd_vel", "actual_vel"),
]


def positions(random, kind):
    time, rest = PERIOD * np.arange(1500), random.choice([-1, 1]) * random.uniform(0.3, 1.5)
    if kind == 0:
        return rest + PERIOD * np.cumsum(steps(random, 10, 0.4))
    if kind == 1:
        return rest * (2 + np.repeat(random.uniform(-1, 1, 25), 60))
    if kind == 2:
        return rest + 0.25 * np.sin(random.uniform(1, 3) * time)
    return np.interp(time, np.arange(30), np.repeat([0, *random.uniform(0.2, 1, 14)], 2))


@pytest.mark.parametrize("seed", range(int(os.environ.get("MFCBF_POSITION_LOGS", 40))))
def test_no_log_of_positions_gets_a_velocity_certificate(seed, tmp_path):
    target = positions(np.random.default_rng(seed), seed % 4)
    path = save(tmp_path / "log.csv", NAMES[seed % 5], target, answer(target))
    with pytest.raises((mf.InputError, mf.NoCertificateError), match="command=position"):
        mf.learn_certificate(mf.read_log(path, columns={"command": 1, "velocity": 2}), QUICK)
    log = mf.read_log(
        path, command="position", columns={"command": 1, "position": 2}, units={"position": "rad"}
    )
    np.testing.assert_allclose(log.position[:, 0], answer(target)[: len(log.time)], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_no_log_of_velocities_is_refused_without_a_way_on(seed, tmp_path):
    """Every other one is of a vehicle that cruises, and never stops."""
    random = np.random.default_rng(seed)
    command = steps(random, 10, 0.5) + 1.2 * (seed % 2)
    velocity = answer(command) + random.normal(0, 1e-3, len(command))
    path, columns = (
        save(tmp_path / "log.csv", NAMES[[0, 2, 4][seed % 3]], command, velocity),
        {"command": 1, "velocity": 2},
    )
    try:
        certificate = mf.learn_certificate(mf.read_log(path, columns=columns), QUICK)
    except (mf.InputError, mf.NoCertificateError) as refusal:
        assert seed % 2 and "command=velocity" in str(refusal)
        certificate = mf.learn_certificate(mf.read_log(path, columns=columns, command="velocity"), QUICK)
    assert 1.5 < certificate.alpha < 2.6


@pytest.mark.parametrize(
    ("names", "never"),
    [
        (["field.q0", "field.dq_d0", "field.dq0"], "columns.command=field.q0"),
        (["ref_lat", "vx", "vy"], "columns.command=ref_lat"),
    ],
)
def test_a_hint_proposes_no_column_without_evidence(names, never, motion, tmp_path):
    command, velocity, _, position = motion
    first = position if "q0" in names[0] else 47.4 + 0 * position
    try:
        log = mf.read_log(save(tmp_path / "log.csv", names, first, command, velocity))
        np.testing.assert_allclose(log.command[:, 0], command, atol=1e-6)
    except mf.InputError as error:
        assert never not in str(error) and names[1] in str(error)


def test_a_format_that_is_not_read_is_named_with_its_converter(tmp_path):
    (tmp_path / "flight.ulg").write_bytes(b"ULog\x01\x12\x35\x01" + bytes(100))
    with pytest.raises(mf.InputError, match=r"ULog.*ulog2csv"):
        mf.read_log(tmp_path / "flight.ulg")


def test_a_prefix_on_one_side_pairs_and_trials_from_zero_are_no_velocities(tmp_path):
    glides = np.array([[0, 0, 0.5, 0.5, -0.3, -0.3, 0.4], [0, 0, -0.4, -0.4, 0.6, 0.6, 0.2]])
    target = np.tile([np.interp(np.arange(300) / 50, range(7), levels) for levels in glides], 3)
    position = [np.concatenate([answer(trial) for trial in np.split(x, 3)]) for x in target]
    names = ["trial", "target_1", "target_2", "robot_actual_2", "robot_actual_1"]
    path = save(tmp_path / "log.csv", names, np.arange(900) // 300, *target, *position[::-1])
    with pytest.raises(mf.NoCertificateError, match="command=position"):
        mf.learn_certificate(mf.read_log(path), QUICK)
    log = mf.read_log(path, command="position")
    np.testing.assert_allclose([log.target.T, log.position.T], [target, position], atol=1e-6)
    assert log.joints == (0, 1)
    with pytest.raises(mf.InputError, match="are not those of"):
        names = ["left_target_1", "left_target_2", "right_actual_1", "right_actual_2"]
        mf.read_log(save(path, names, *target, *position), command="position")


@pytest.mark.parametrize(
    ("names", "wheeled"),
    [
        ("cmd_v cmd_omega actual_v actual_omega", True),
        ("cmd_vx cmd_wz odom_vx odom_wz", True),
        ("linear_vel_cmd angular_vel_cmd linear_vel angular_vel", True),
        ("speed_cmd yaw_rate_cmd speed yaw_rate", True),
        ("cmd_vx cmd_vy actual_vx actual_vy", False),
        ("cmd_omega_left cmd_omega_right omega_left omega_right", False),
        ("cmd_vel_pitch cmd_vel_yaw vel_pitch vel_yaw", False),
    ],
)
def test_forward_speed_and_turn_rate_are_not_the_rates_of_a_position(names, wheeled, motion, tmp_path):
    command, velocity = (x[:1500] for x in motion[:2])
    path = save(tmp_path / "log.csv", names.split(), command, -command, velocity, -velocity)
    certificate = mf.learn_certificate(
        mf.read_log(path, columns={"command": "1:3", "velocity": "3:5"}), QUICK
    )
    assert any("not the rates of a position" in text for text in certificate.warnings) == wheeled


@pytest.mark.parametrize("fault", ["empty", "unit", "other joint", "bursts", "one file"])
def test_measured_positions_are_never_dropped_without_a_word(fault, motion, tmp_path):
    command, velocity, _, position = (x[:1500].copy() for x in motion)
    name = {"unit": "actual_pos_0 [ticks]", "other joint": "actual_pos_1"}.get(fault, "actual_pos_0")
    if fault == "empty":
        position[700] = np.nan
    if fault == "bursts":
        position = position[np.arange(1500) // 8 * 8]
    paths = [save(tmp_path / "a.csv", ["cmd_vel_0", "actual_vel_0", name], command, velocity, position)]
    if fault == "one file":
        paths.append(save(tmp_path / "b.csv", ["cmd_vel_0", "actual_vel_0"], -command, -velocity))
    certificate = mf.learn_certificate(mf.read_log(paths), QUICK)
    assert certificate.response.from_positions == (fault == "bursts")
    said = "come in bursts" if fault == "bursts" else "are not used"
    assert any("positions" in text and said in text for text in certificate.warnings)

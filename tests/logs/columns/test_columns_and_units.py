import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from mfcbf_jax import InputError
from mfcbf_jax.logs import read_log

DEGREE, RPM = 180 / np.pi, 30 / np.pi


def header(time, command, velocity, keys=(0, 1)):
    return [time, *(name.format(key) for name in (command, velocity) for key in keys)]


@pytest.mark.parametrize(
    ("names", "time_scale", "scale", "unit"),
    [
        (header("t", "u{}", "v{}", (1, 2)), 1, 1, "rad/s"),
        (header("Time (s)", "dq_d_{}", "dq_{}"), 1, 1, "rad/s"),
        (header("time_ms", "setpoint{}_rpm", "actual{}_rpm", (1, 2)), 1e3, RPM, "rad/s"),
        (header("TimeUS", "J{} Cmd Vel [°/s]", "J{} Vel [°/s]", (1, 2)), 1e6, DEGREE, "rad/s"),
        (header("t [µs]", "{}_target_speed_mm_s", "{}_speed_mm_s", ("left", "right")), 1e6, 1e3, "m/s"),
        (header("stamp_ns", "cmdVel{} (m/s)", "measuredVel{} (m/s)"), 1e9, 1, "m/s"),
        (header("millis", "qdot_des[{}] deg/sec", "qdot[{}] deg/sec"), 1e3, DEGREE, "rad/s"),
        (header("elapsed", "velref{}_dps", "current_velocity_{}"), 1, DEGREE, "rad/s"),
        (header("Zeit [ms]", "Soll {} [U/min]", "Ist {} [U/min]", (1, 2)), 1e3, RPM, "rad/s"),
        (header("time", "cmd_deg_s_{}", "vel_deg_s_{}"), 1, DEGREE, "rad/s"),
        (header("time", "cmd {} (mm·s^-1)", "vel {} (mm s-1)"), 1, 1e3, "m/s"),
        (header("time", "command_{}", "velocity_{}_rad_per_s"), 1, 1, "rad/s"),
    ],
    ids=lambda value: value[1] if isinstance(value, list) else "",
)
def test_usual_names_and_their_units(names, time_scale, scale, unit, steps, save):
    rows = steps.table * [time_scale, scale, scale, scale, scale]
    log = read_log(save(save(names, rows).read_text().encode("cp1252")))
    steps.check(log)
    assert (log.joints, log.unit, log.warnings) == ((0, 1), unit, ())


def test_our_command_comes_before_the_controllers_and_other_signals_are_passed_by(steps, save):
    others = ["target_qd_0", "target_qd_1", "actual_qdd_0", "actual_current_0", "actual_TCP_speed_0"]
    others += ["actual_execution_time", "vel_error_0", "target_q_0"]
    log = read_log(save(others + steps.names, np.c_[np.full((300, 8), 0.5), steps.table]))
    steps.check(log)
    assert log.origin == "own"


def test_joints_are_paired_by_number_not_by_place(steps, save):
    names = ["timestamp", "cmd_qd_5", "cmd_qd_3", "actual_qd_3", "actual_qd_5"]
    path = save(names, steps.table[:, [0, 2, 1, 3, 4]])
    steps.check(log := read_log(path))
    assert log.joints == (3, 5)
    assert np.array_equal(read_log(path, joints=[5]).velocity[:, 0], steps.velocity[:, 1])
    with pytest.raises(InputError, match="which has: 3, 5"):
        read_log(path, joints=[0])


def test_a_missing_column_is_named(steps, save):
    with pytest.raises(InputError, match="cmd_qd_1 has no measured velocity"):
        read_log(save(steps.names[:4], steps.table[:, :4]))
    log = read_log(save(list(np.delete(steps.names, 1)), np.delete(steps.table, 1, 1)))
    assert log.joints == (1,)
    assert "no command for actual_qd_0" in log.warnings[0]


@pytest.mark.parametrize("names", [["when", "a_0", "a_1", "b_0", "b_1"], []])
def test_the_override_in_the_error_works(names, steps, save):
    path = save(names, steps.table)
    with pytest.raises(InputError, match="a_0, a_1" if names else "no header") as refusal:
        read_log(path)
    steps.check(read_log(path, columns=dict(re.findall(r"columns\.(\w+)=(\S+)", str(refusal.value)))))


@pytest.mark.parametrize(
    "command", ["1:3", [1, 2], "1,2", slice(1, 3), "a", "A_*", ["a_0", "a_1"], "a_0,a_1"]
)
def test_ways_to_name_columns(command, steps, save):
    path = save(["when", "a_0", "a_1", "b_0", "b_1"], steps.table)
    steps.check(read_log(path, columns={"time": "When", "command": command, "velocity": "3:"}))


def test_two_equally_good_commands_are_a_question(steps, save):
    with pytest.raises(InputError, match=r"cmd_vel \(columns.command=1\) or ref_vel \(columns.command=2\)"):
        read_log(save(["time", "cmd_vel", "ref_vel", "vel"], steps.table[:, :4]))


def test_names_that_could_be_positions_are_doubted(steps, save):
    log = read_log(save(["time", "setpoint", "actual"], steps.table[:, [0, 1, 3]]))
    assert "taken for velocities" in log.warnings[0]
    log = read_log(save(["time", "setpoint [deg]", "actual [deg]"], steps.table[:, [0, 1, 3]]))
    np.testing.assert_allclose(log.target[:, 0], np.radians(steps.table[:, 1]))


def test_groups_above_the_names(steps, save):
    rows = [["time", "a", "b", "a", "b"], *steps.table]
    steps.check(read_log(save(["", "cmd vel", "", "measured vel", ""], rows)))


def test_a_row_of_units_counts(steps, save):
    rows = [["ms", *["deg/s"] * 4], *(steps.table * [1e3, *[DEGREE] * 4])]
    steps.check(read_log(save(steps.names, rows)))


@pytest.mark.parametrize(
    ("names", "scales", "question", "units"),
    [
        (header("time", "cmd_vel{}", "vel{}"), [1e3, 1, 1], r"units.time=ms \(500 Hz\)", {"time": "ms"}),
        (header("time_s", "cmd_vel{}", "vel{}"), [1e6, 1, 1], "By its name", {"time": "µs"}),
        (
            header("t", "cmd_vel{}", "vel{}"),
            [1, DEGREE, DEGREE],
            "nothing gives its unit",
            {"velocity": "°/s"},
        ),
        (header("t", "cmd{} [ticks/s]", "vel{} [ticks/s]"), [1, 1, 1], "not known", {"velocity": "rad/s"}),
        (header("t", "cmd_vel{}", "vel{}_rpm"), [1, 1, RPM], "times cmd_vel0", {"command": "rad/s"}),
        (
            header("# in deg/s\nt", "cmd_vel{}", "vel{}"),
            [1, DEGREE, DEGREE],
            "mentions deg/s",
            {"velocity": "dps"},
        ),
    ],
)
def test_an_ambiguous_unit_is_asked_for(names, scales, question, units, steps, save):
    path = save(names, steps.table * np.repeat(scales, [1, 2, 2]))
    with pytest.raises(InputError, match=question):
        read_log(path)
    steps.check(read_log(path, units=units))


def test_names_that_imply_radians_are_doubted_at_the_speeds_of_degrees(steps, save):
    path = save(steps.names, steps.table * [1, *[DEGREE] * 4])
    assert "is fast for an arm" in read_log(path).warnings[0]
    assert not read_log(path, units={"velocity": "rad/s"}).warnings


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis", "cp949", "big5"])
def test_a_degree_sign_in_an_asian_code_page(encoding, steps, save):
    path = save(header("t", "cmd{} (°/s)", "vel{} (°/s)"), steps.table * [1, *[DEGREE] * 4])
    steps.check(read_log(save(path.read_text().encode(encoding))))


@pytest.mark.parametrize("keys", [("shoulder", "elbow"), ("knee", "ankle"), ("base", "wrist 1")])
def test_joints_with_names_keep_the_commands_order(keys, steps, save):
    names = header("t", "{} cmd", "{} vel", keys)
    first = save(names[:3] + names[:2:-1], steps.table[:150, [0, 1, 2, 4, 3]], "a.csv")
    second = save(names[::-1], steps.table[150:, ::-1], "b.csv")
    log = read_log([first, second])
    assert (log.joints, log.names) == ((0, 1), keys)
    np.testing.assert_array_equal(np.c_[log.command, log.velocity], steps.table[:, 1:])


def test_a_row_for_each_joint_is_not_read_as_one_joint(steps, save):
    rows = [[name, *row] for j, name in enumerate("ab") for row in steps.table[:, [0, 1 + j, 3 + j]]]
    names = ["joint", "time", "cmd_vel", "vel"]
    with pytest.raises(InputError, match=r"different joints \(a, b\)"):
        read_log(save(names, rows))
    assert len(read_log(save(names, rows[:300])).time) == 300


def test_an_index_without_a_name_is_the_time_only_if_it_holds_dates(steps, save):
    def indexed(index):
        return save(["", *steps.names[1:]], [[index(k), *row[1:]] for k, row in enumerate(steps.table)])

    steps.check(read_log(indexed(lambda k: f"2024-01-31 12:00:00.{2 * k:03}")))
    with pytest.raises(InputError, match="named as the time"):
        read_log(indexed(int))


def test_the_position_exposes_a_wrong_unit(steps, save):
    position = np.cumsum(steps.velocity, 0) * 0.002
    names = [*steps.names, "actual_q_0", "actual_q_1"]
    np.testing.assert_array_equal(read_log(save(names, np.c_[steps.table, position])).position, position)
    log = read_log(save(names, np.c_[steps.table * [1, *[DEGREE] * 4], position]))
    assert "The position changes 0.017" in log.warnings[0]


def test_swapped_or_reversed_joints_are_pointed_out(steps, save):
    assert (
        "columns.velocity=[4,3]" in read_log(save(steps.names, steps.table[:, [0, 1, 2, 4, 3]])).warnings[0]
    )
    assert "opposite sign" in read_log(save(steps.names, steps.table * [1, 1, 1, 1, -1])).warnings[0]


MIDNIGHT = datetime(2024, 2, 1, 23, 59, 59, 800_000)
CLOCKS = {
    "epoch s": lambda ms: f"{1_700_000_000 + ms / 1000:.3f}",
    "epoch ms": lambda ms: 1_700_000_000_000 + ms,
    "epoch us": lambda ms: 1_700_000_000_123_456 + 1000 * ms,
    "epoch ns": lambda ms: 1_700_000_000_123_456_789 + 1_000_000 * ms,
    "ISO": lambda ms: (MIDNIGHT + timedelta(milliseconds=ms)).isoformat(),
    "summer time": lambda ms: (
        f"2024-03-31T0{1 + 2 * (ms >= 300)}:{'59:59' if ms < 300 else '00:00'}"
        f".{(ms + 700) % 1000:03}+0{1 + (ms >= 300)}:00"
    ),
    "timedelta": lambda ms: f"0 days 00:00:00.{ms:03}000",
    "MATLAB duration": lambda ms: f"{ms / 1000} sec",
} | {
    form: lambda ms, form=form: '"' + (MIDNIGHT + timedelta(milliseconds=ms)).strftime(form) + '"'
    for form in (
        "%Y-%m-%d %H:%M:%S.%fZ",
        "%Y/%m/%d/%H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    )
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_notations_of_time(clock, steps, save):
    rows = [[CLOCKS[clock](2 * k), *row[1:]] for k, row in enumerate(steps.table)]
    steps.check(read_log(save(steps.names, rows)))


def test_seconds_beside_nanoseconds(steps, save):
    rows = [[*divmod(999_900_000_000 + 2_000_000 * k, 10**9), *row[1:]] for k, row in enumerate(steps.table)]
    steps.check(read_log(save(["stamp.sec", "stamp.nanosec", *steps.names[1:]], rows)))


def test_a_rate_in_place_of_a_clock(steps, save):
    path = save(steps.names[1:], steps.table[:, 1:])
    with pytest.raises(InputError, match="rate_hz="):
        read_log(path)
    steps.check(read_log(path, rate_hz=500))


@pytest.mark.parametrize(
    "options",
    [
        {"start": "abc"},
        {"start": 2, "end": 1},
        {"start": 99},
        {"rate_hz": 0},
        {"max_gap": float("nan")},
        {"join": "maybe"},
        {"glitches": True},
        {"origin": "me"},
        {"joints": []},
        {"joints": [0, 0]},
        {"joints": 1.5},
        {"units": {"velocity": "furlongs"}},
        {"units": "rpm"},
        {"columns": {"speed": 1}},
        {"columns": {"command": "1:9"}},
        {"columns": {"command": "nothing"}},
        {"columns": {"command": [1, 1]}},
        {"columns": {"time": "0:2"}},
    ],
    ids=str,
)
def test_bad_options_are_named(options, steps, save):
    with pytest.raises(InputError, match=next(iter(options))):
        read_log(save(steps.names, steps.table), **options)

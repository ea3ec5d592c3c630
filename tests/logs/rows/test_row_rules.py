from dataclasses import replace

import numpy as np
import pytest

from mfcbf_jax import InputError
from mfcbf_jax.logs import log_from_arrays, read_log, write_log

ROWS = np.arange(300)


def from_table(table, **options):
    return log_from_arrays(table[:, 0], table[:, 1:3], table[:, 3:5], **options)


@pytest.mark.parametrize("cell", ["", "nan", "inf", "n/a", "#DIV/0!", "about 3"])
@pytest.mark.parametrize("column", [0, 1, 4])
def test_a_row_with_no_number_is_left_out_and_named(cell, column, steps, save):
    rows = steps.table.tolist()
    rows[100][column] = cell
    log = read_log(save(steps.names, rows))
    steps.check(log, np.delete(ROWS, 100))
    assert "data row 100 (line 102" in log.warnings[-1]


def test_a_block_of_missing_commands_is_a_gap_not_a_hold(steps, save):
    table = steps.table.copy()
    table[100:200, 1:3] = np.nan
    log = read_log(save(steps.names, table))
    assert np.bincount(log.segment).tolist() == [100, 100]


def test_of_repeated_timestamps_the_last_row_counts(steps):
    table = np.repeat(steps.table, 1 + (ROWS % 8 == 0), axis=0)
    table[:-1][np.diff(table[:, 0]) == 0, 1:] += 0.01
    steps.check(log := from_table(table))
    assert "38 rows whose timestamp the next row repeats" in log.warnings[0]
    steps.check(from_table(np.repeat(steps.table, 4, axis=0)))  # polled faster than the robot answers


@pytest.mark.parametrize(
    "time", [ROWS // 2 * 0.004, ROWS // 8 * 0.016 + ROWS % 8 * 1e-4], ids=["coarse", "bursts"]
)
def test_a_clock_that_does_not_tell_when_rows_were_sampled(time, steps, save):
    path = save(steps.names, np.c_[time, steps.table[:, 1:]])
    with pytest.raises(InputError, match="rate_hz="):
        read_log(path)
    steps.check(read_log(path, rate_hz=500))


def test_skipped_ticks_do_not_cut_a_trial(steps):
    time = steps.time + 0.002 * np.cumsum(np.select([ROWS == 30, ROWS == 60, ROWS == 200], [1, 19, 19]))
    log = log_from_arrays(time, steps.command, steps.velocity)
    np.testing.assert_allclose(log.time, time)
    assert not log.segment.any()
    assert not log.warnings


def test_gaps(steps):
    kept = np.delete(ROWS, np.r_[20:30, 115:125, 190:230])  # short; short, with a step inside; long
    log = from_table(steps.table[kept], origin="unknown")
    assert log.row[1:][np.diff(log.segment) > 0].tolist() == np.searchsorted(kept, [125, 230]).tolist()
    np.testing.assert_array_equal(log.velocity, steps.velocity[kept])
    assert "gap of up to 0.082 s" in log.warnings[0]
    assert not from_table(steps.table[kept], max_gap=0.1).segment.any()


def test_a_clock_that_restarts(steps):
    log = log_from_arrays(np.r_[steps.time[:100] + 50, steps.time[:200]], steps.command, steps.velocity)
    np.testing.assert_allclose(log.time, steps.time, atol=1e-12)
    assert np.bincount(log.segment).tolist() == [100, 200]
    assert "restarts" in log.warnings[0]


@pytest.mark.parametrize(("row", "stamp"), [(0, -1.7e9), (70, 0.0), (70, 4e9), (70, 0.135), (299, 0.0)])
def test_one_wrong_timestamp_costs_one_row(row, stamp, steps):
    table = steps.table.copy()
    table[row, 0] = stamp
    log = from_table(table)
    np.testing.assert_array_equal(log.row, np.delete(ROWS, row))
    np.testing.assert_allclose(np.diff(log.time), np.diff(steps.time[log.row]), atol=1e-6)
    assert f"data row {row}" in log.warnings[-1]


def test_order(steps):
    steps.check(from_table(steps.table[::-1]))
    with pytest.raises(InputError, match="Sort the rows"):
        from_table(np.random.default_rng(0).permutation(steps.table))


@pytest.mark.parametrize(("row", "column", "value"), [(90, 3, 40), (0, 4, 40), (170, 2, -99), (110, 3, 0)])
def test_a_glitch_is_named_whether_dropped_or_kept(row, column, value, steps):
    table = steps.table.copy()
    table[row, column] = value
    dropped, kept = from_table(table), from_table(table, glitches="keep")
    np.testing.assert_array_equal(dropped.row, np.delete(ROWS, row))
    assert len(kept.time) == 300
    assert all(f"= {value} at data row {row}" in log.warnings[0] for log in (dropped, kept))


def test_real_motion_and_noise_are_no_glitches(steps):
    rng, pulse = np.random.default_rng(0), steps.command.copy()
    pulse[100] += 1
    ringing = np.where(ROWS % 60 < 12, (-0.6) ** (ROWS % 60), 0)[:, None]
    for command, velocity in (
        (pulse, np.roll(pulse, 3, axis=0)),
        (steps.command, steps.command + ringing),
        (steps.command, steps.velocity + rng.normal(0, 0.3, (300, 2))),
    ):
        assert not log_from_arrays(steps.time, command, velocity).warnings


def test_a_slower_command_is_held_and_never_placed_late(steps, save):
    """Each command is sent between two velocity samples, and belongs to the earlier."""
    rows = [[t, "", "", *v] for t, v in zip(steps.time, steps.velocity, strict=True)]
    rows += [[t + 0.0007, *u, "", ""] for t, u in zip(steps.time[::10], steps.command[::10], strict=True)]
    log = read_log(save(steps.names, sorted(rows, key=lambda row: row[0])))
    steps.check(log)
    assert any(line.startswith("Aligned") for line in log.understood)


def test_a_silent_command_is_not_held_for_ever(steps, save):
    sent = np.delete(ROWS, np.r_[130:170])
    files = [
        save(["time", *steps.names[1:3]], steps.table[sent, :3], "command.csv"),
        save(["time", *steps.names[3:]], steps.table[:, [0, 3, 4]], "velocity.csv"),
    ]
    log = read_log(files)
    assert not set(log.row) & set(range(132, 170))
    assert "no command came" in log.warnings[0]
    steps.check(read_log(files, max_gap=1))


def test_clocks_with_different_origins(steps, save):
    path = save(["cmd_time", "meas_time", *steps.names[1:]], np.c_[steps.time + 100, steps.table])
    with pytest.raises(InputError, match="command_offset="):
        read_log(path)
    steps.check(read_log(path, command_offset=-100))


def test_joined_files_whose_clocks_part_are_not_paired_by_row(steps, save):
    kept = np.delete(ROWS, [50, 51])
    files = [save([], steps.table[:, :3], "a.csv"), save([], steps.table[kept][:, [0, 3, 4]], "b.csv")]
    columns = {"time": 0, "command": "1:3", "velocity": "4:6"}
    with pytest.raises(InputError, match=r"from data row 50 .* columns.time=\[0,3\]"):
        read_log(files, join=True, columns=columns)
    steps.check(read_log(files, join=True, columns=columns | {"time": [0, 3]}), kept)


def test_a_damaged_row_does_not_shift_joined_files(steps, save):
    rows = steps.table[:, 3:].tolist()
    rows[50] = [1]
    files = [save([], steps.table[:, :3], "a.csv"), save([], rows, "b.csv")]
    columns = {"time": 0, "command": "1:3", "velocity": "3:5"}
    steps.check(read_log(files, join=True, columns=columns), np.delete(ROWS, 50))
    with pytest.raises(InputError, match="cannot pair"):
        read_log([files[0], save([], rows[::2], "b.csv")], join=True, columns=columns)
    with pytest.raises(InputError, match="join=true"):
        read_log(files, columns=columns)


def test_start_and_end_keep_the_logs_own_time(steps, save):
    log = read_log(save(steps.names, steps.table + np.eye(5)[0] * 3000), start=0.1, end=0.2)
    assert (log.time[0], log.time[-1], log.row[0]) == (0.1, 0.2, 50)


def test_a_folder_is_one_data_set(steps, save, tmp_path):
    save(steps.names, steps.table[150:], "runs/run10/log.csv")
    save(steps.names[::-1], steps.table[:150, ::-1], "runs/run2/log.csv")
    save(steps.names, steps.table[150:], "runs/run11/copy.csv")
    save("Recorded on Monday.", name="runs/run2/notes.txt")
    log = read_log(tmp_path / "runs")
    np.testing.assert_array_equal(log.velocity, steps.velocity)
    np.testing.assert_allclose(log.time, steps.time)
    assert np.bincount(log.trial).tolist() == [150, 150]
    assert len(log.sources) == 2
    assert "notes.txt" in log.warnings[0]
    assert "run11/copy.csv holds the same rows" in log.warnings[1]


def test_files_from_different_robots_or_settings_are_not_mixed(steps, tmp_path):
    log = from_table(steps.table, acceleration=2.0)
    write_log(tmp_path / "a.csv", log)
    for what, change in (("joints", (3, 5)), ("acceleration", 5.0), ("time", 4 * log.time), ("unit", "m/s")):
        write_log(tmp_path / "b.csv", replace(log, velocity=0.99 * log.velocity, **{what: change}))
        with pytest.raises(InputError, match=f"differ in their {what.replace('time', 'rate')}"):
            read_log(tmp_path)


@pytest.mark.parametrize("unit", ["rad/s", "m/s", "SI"])
def test_what_is_written_is_read_back(unit, steps, tmp_path):
    time = np.r_[steps.time[:100], steps.time[:100], steps.time[:100] + 9]
    position = np.cumsum(steps.velocity, 0) * 0.002
    settings = {"acceleration": 1.4, "speed_scaling": 0.5, "origin": "controller", "joints": [1, 2]}
    log = log_from_arrays(
        time, steps.command, steps.velocity, position=position, trial=ROWS >= 100, unit=unit, **settings
    )
    write_log(tmp_path / "log.csv", log := replace(log, simulated=True))
    again = read_log(tmp_path / "log.csv")
    for field in vars(log).keys() - {"sources", "understood", "warnings"}:
        np.testing.assert_array_equal(getattr(again, field), getattr(log, field), field)


def test_arrays_in_other_forms(steps):
    dates = np.datetime64("2024-01-01", "ms") + 2 * ROWS
    command = np.degrees(steps.command)
    steps.check(log_from_arrays(dates, command, np.degrees(steps.velocity).tolist(), unit="deg/s"))
    np.testing.assert_array_equal(command, np.degrees(steps.command))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"command": np.zeros((2, 300))}, "Transpose"),
        ({"velocity": np.zeros(300)}, "velocity has 1"),
        ({"velocity": [["a", "b"]] * 300}, "real numbers"),
        ({"velocity": np.full((300, 2), np.nan)}, "0 usable rows"),
        ({"time": []}, "two or more"),
        ({"time": np.zeros(300)}, "repeat the timestamp"),
        ({"trial": [0, 1]}, "one label"),
        ({"joints": [1, 1]}, "different numbers"),
        ({"acceleration": -1}, "positive"),
    ],
)
def test_bad_arrays(change, cause, steps):
    with pytest.raises(InputError, match=cause):
        log_from_arrays(**{"time": steps.time, "command": steps.command, "velocity": steps.velocity} | change)

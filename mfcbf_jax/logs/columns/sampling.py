"""When each command and velocity was sampled, and whether their rows go together."""

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns.choose import Choice
from mfcbf_jax.logs.columns.clock import as_floats, to_seconds
from mfcbf_jax.logs.columns.loading import Loaded, fraction_of
from mfcbf_jax.logs.columns.lookup import Column
from mfcbf_jax.logs.formats.table import Notes
from mfcbf_jax.logs.options import Options
from mfcbf_jax.logs.units import SECONDS

Times = dict[Column, np.ndarray]  # in seconds, for each command and velocity


def read_times(choice: Choice, loaded: Loaded, options: Options, notes: Notes) -> Times:
    if choice.joints[0].velocity.table.rate and not options.rate_hz and _is_nominal(choice, loaded):
        notes.warn(
            f"The clock is nominal: the data set counts {choice.joints[0].velocity.table.rate:g} frames a "
            "second, whatever its loop achieved. If that ran slower, as it may with cameras, the lag comes "
            "out too short and the guard stops needlessly. Time the loop, and give its rate with rate_hz=."
        )
    if not choice.clocks:
        rate = options.rate_hz or choice.joints[0].velocity.table.rate or np.nan
        whose = "given" if options.rate_hz else "file's"
        notes.say(f"Time: from the rows' order, at the {whose} {rate:g} Hz.")
        signals = [column for joint in choice.joints for column in (joint.command, joint.velocity)]
        longest = np.arange(max(len(loaded.cells[column]) for column in signals)) / rate
        return dict.fromkeys(signals, longest)
    clocks = dict.fromkeys(choice.clocks.values())
    seconds = {clock: _read_clock(clock, choice, loaded, options, notes) for clock in clocks}
    return {column: seconds[clock] for column, clock in choice.clocks.items()}


def _is_nominal(choice: Choice, loaded: Loaded) -> bool:
    """LeRobot's timestamp is the frame's number over `fps`, and no reading of a clock."""
    measured = choice.joints[0].velocity
    if not choice.clocks:
        return True
    frames = as_floats(loaded.cells[choice.clocks[measured]].head(1000)) * (measured.table.rate or np.nan)
    return bool((np.abs(frames - np.rint(frames)) < 1e-3).all())


def _read_clock(clock: Column, choice: Choice, loaded: Loaded, options: Options, notes: Notes) -> np.ndarray:
    cells, given = loaded.cells[clock], options.units.get("time")
    named = clock.meaning.unit if clock.meaning.role == "time" else None
    if part := fraction_of(clock, choice):
        whole, fraction = as_floats(cells), as_floats(loaded.cells[part])
        counts = next(
            unit for unit in ("ms", "us", "ns") if unit == "ns" or np.nanmax(fraction) * SECONDS[unit] < 1
        )
        fraction = fraction * SECONDS[part.meaning.unit if part.meaning.unit in SECONDS else counts]
        if not (whole % 1 > 0).any() and not (fraction >= 1).any():
            notes.say(f"Time: {clock.label} and {part.label}.")
            return whole + fraction
    in_ros = clock.table.topic and (named == "ns" or clock.name.endswith("header.stamp"))
    if given or not in_ros or (as_floats(cells) % 1 > 0).any():
        seconds, how = to_seconds(cells, clock.label, given or (None if in_ros else named), bool(given))
        notes.say(f"Time: {clock.label}, {how}.")
        return seconds
    seconds, stamp = as_floats(cells) / 1e9, loaded.extras.get("stamp")
    if stamp and clock.table is loaded.home and len(seconds) > 1:
        stamps = as_floats(loaded.cells[stamp]) / 1e9
        if np.mean(np.diff(stamps) > 0) > 0.99:
            if all(column.table is loaded.home for column in choice.clocks):
                notes.say(f"Time: {stamp.label}.")
                return stamps
            spans = [np.nanmax(t) - np.nanmin(t) for t in (stamps, seconds)]
            if abs(spans[0] - spans[1]) > 0.05 * spans[1]:
                notes.warn(
                    f"{stamp.label} spans {spans[0]:.4g} s, and the recorder's clock, which is used, "
                    f"{spans[1]:.4g} s. For a simulation, record with its time or give "
                    "columns.time=header.stamp."
                )
    stamped = clock.name.endswith("header.stamp")
    notes.say(f"Time: {clock.label}." if stamped else "Time: when each message was recorded.")
    return seconds


def common_rows(choice: Choice, loaded: Loaded, times: Times, options: Options, notes: Notes) -> int | None:
    """How many rows hold a command and a velocity of one moment. None if the two must be aligned by time."""
    lengths = {column.table: len(loaded.cells[column]) for column in [*times, *choice.clocks.values()]}
    length, one_clock = min(lengths.values()), len(set(choice.clocks.values())) < 2
    if len(lengths) > 1 and one_clock and not options.join:
        raise InputError(
            "The time, the command and the velocity do not share their rows. Give a time for each with "
            "columns.time=[COMMAND_TIME,VELOCITY_TIME], or join=true to pair row with row."
        )
    first, *others = {id(time): time[:length] for time in times.values()}.values()
    if options.command_offset or any((np.abs(time - first) > 1e-6).any() for time in others):
        return None
    if len(set(lengths.values())) > 1 and not options.join:
        return None
    vouched = not one_clock or _other_clock_agrees(choice, loaded, length)
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{table.name} has {rows:,} rows" for table, rows in lengths.items())
        if not vouched and length < 0.95 * max(lengths.values()):
            raise InputError(f"{sizes}, so join=true cannot pair them. Give each a time: columns.time=[A,B].")
        notes.warn(f"{sizes}: only the first {length:,} are paired.")

    def filled(columns: list[Column]) -> np.ndarray:
        return np.all([np.isfinite(as_floats(loaded.cells[column])[:length]) for column in columns], axis=0)

    sent, read = filled([j.command for j in choice.joints]), filled([j.velocity for j in choice.joints])
    # Commands that mostly follow each other, beside velocities, are one table with some empty cells.
    beside, following = (sent & read).sum(), (sent[1:] & sent[:-1]).sum()
    return length if beside >= 0.8 * sent.sum() and following >= 0.6 * max(1, sent.sum() - 1) else None


def _other_clock_agrees(choice: Choice, loaded: Loaded, length: int) -> bool:
    """A joined file whose first column looks like a clock must keep step with the chosen one."""
    other = loaded.extras.get("other clock")
    if other is None or not loaded.cells[other].dtype.is_numeric():
        return False
    clock = next(iter(choice.clocks.values()))
    ours, theirs = (as_floats(loaded.cells[column])[:length] for column in (clock, other))
    steps = np.diff([ours, theirs])
    steps = steps[:, np.isfinite(steps).all(0)]
    if not steps.size or np.mean(steps[1] >= 0) < 0.95 or (steps[1] == 1).all():  # or it counts the rows
        return False
    period, their_period = np.median(steps, axis=1)
    if not 0 < period / 20 < their_period < 20 * period:
        return False
    if (apart := np.flatnonzero(np.abs(ours - theirs) > period / 2)).size:
        a, b = (other, clock) if other.table is choice.joints[0].command.table else (clock, other)
        raise InputError(
            f"{other.label} looks like the clock of {other.table.name}, and from data row {apart[0]} it "
            f"differs from {clock.label}. To align by time, give columns.time=[{a.number},{b.number}]; "
            f"to pair row with row, columns.time=[{clock.number},{clock.number}]."
        )
    return True

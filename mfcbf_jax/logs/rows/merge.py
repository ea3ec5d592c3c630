"""Several recordings of one robot as one Log, with the account of how they were read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.formats.table import Notes, counted
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.positions import check_following
from mfcbf_jax.logs.trajectories import select
from mfcbf_jax.logs.units import MIXED

_MOST_NOTES = 20


def merge(parts: Mapping[str, Log], rows_read: int, notes: Notes) -> Log:
    """Each recording becomes one or more trials."""
    names = next(iter(parts.values())).names
    parts = {name: _in_order_of(names, log) for name, log in parts.items()}
    _check_alike(parts)
    logs = list(parts.values())
    log = logs[0] if len(logs) == 1 else _concatenated(logs, notes)
    if log.target is not None:
        check_following(log)
    steps = np.diff(log.time)[np.diff(log.segment) == 0]
    period, trials, segments = log.period, int(log.trial[-1]) + 1, int(log.segment[-1]) + 1
    named = any(not name.isdecimal() for name in log.names)
    joints = [f"{j} ({name})" for j, name in zip(log.joints, log.names, strict=True)] if named else log.joints
    notes.say(f"Joints: {', '.join(map(str, joints))}.")
    notes.say(
        f"Rows: {len(log.time):,} at {1 / period:.4g} Hz over {log.time[-1] - log.time[0]:.4g} s, "
        f"in {counted(trials, 'trial')}{f' and {segments:,} stretches' * (segments > trials)}; "
        f"{rows_read - len(log.time):,} left out."
    )
    if uneven := int((np.abs(steps / period - 1) > 0.1).sum()):
        jitter = (
            f"{counted(uneven, 'step')} of {len(steps):,} off the period by over a tenth, from "
            f"{1e3 * steps.min():.3g} to {1e3 * steps.max():.3g} ms. The timestamps are used as they are."
        )
        if (np.abs(steps / period - 1) > 0.5).mean() > 0.25:
            notes.warn(f"The timing is very uneven: {jitter} If the sampling itself was even, give rate_hz=.")
        else:
            notes.say(f"Jitter: {jitter}")
    if log.unit == MIXED:
        notes.warn(
            "Some axes are in m/s and some in rad/s, so the margin mixes metres and radians. "
            "For one kind alone, choose it with joints=."
        )
    return replace(log, understood=_capped(notes.understood), warnings=_capped(notes.warnings))


def _in_order_of(names: tuple[str, ...], log: Log) -> Log:
    """Files may list the same joints in different orders."""
    if names == log.names or sorted(set(names)) != sorted(log.names):
        return log
    order = [log.names.index(name) for name in names]
    return replace(select(log, columns=np.array(order)), joints=log.joints)


def _check_alike(parts: Mapping[str, Log]) -> None:
    (first_name, first), *others = parts.items()
    period = first.period
    for name, log in others:
        differences = [
            (what, a, b)
            for what, a, b in (
                ("joints", list(first.joints), list(log.joints)),
                ("joint names", list(first.names or log.names), list(log.names or first.names)),
                ("unit", first.unit, log.unit),
                ("command", *("velocity" if x.target is None else "position" for x in (first, log))),
                *((key, value, log.setup.get(key, value)) for key, value in first.setup.items()),
            )
            if a != b
        ]
        if not 0.8 < log.period / period < 1.25:
            differences.append(("rate", f"{1 / period:.4g} Hz", f"{1 / log.period:.4g} Hz"))
        for setting in ("acceleration", "speed_scaling"):
            known = next((value for part in parts.values() if (value := getattr(part, setting))), None)
            if known and abs((getattr(log, setting) or known) / known - 1) > 0.005:
                differences.append((setting, f"{known:g}", f"{getattr(log, setting):g}"))
        if differences:
            what, a, b = differences[0]
            raise InputError(
                f"{first_name} and {name} differ in their {what}: {a} and {b}. One certificate is for one "
                "robot with one setting. Learn from them separately"
                + (", or choose with joints=." if what == "joints" else ".")
            )


def _concatenated(logs: list[Log], notes: Notes) -> Log:
    def joined(name: str) -> np.ndarray | None:
        arrays = [getattr(log, name) for log in logs]
        if any(array is None for array in arrays):
            return None
        if name in ("segment", "trial"):
            starts = np.cumsum([0, *(array[-1] + 1 for array in arrays)])
            arrays = [array + start for array, start in zip(arrays, starts, strict=False)]
        return np.concatenate(arrays)

    fields: dict = {
        name: joined(name)
        for name in ("time", "command", "velocity", "position", "target", "segment", "trial", "row")
    }
    if fields["position"] is None and any(log.position is not None for log in logs):
        notes.warn("The positions are not used, since only some of the files have them.")
    fields["data_set"] = any(log.data_set for log in logs)
    fields["derived"] = any(log.derived for log in logs)
    fields["doubt"] = next((log.doubt for log in logs if log.doubt), None)
    for setting in ("acceleration", "speed_scaling"):
        if len({getattr(log, setting) is None for log in logs}) > 1:
            notes.warn(f"Only some of the files give their {setting}, so it counts as unknown.")
            fields[setting] = None
    origins = {log.origin for log in logs}
    origin = "controller" if "controller" in origins else "unknown" if "unknown" in origins else "own"
    return replace(logs[0], **fields, origin=origin, simulated=any(log.simulated for log in logs))  # type: ignore[arg-type]


def _capped(lines: list[str]) -> tuple[str, ...]:
    if len(lines) <= _MOST_NOTES:
        return tuple(lines)
    return (*lines[: _MOST_NOTES - 4], f"… and {len(lines) - _MOST_NOTES + 1} more like these.", *lines[-3:])

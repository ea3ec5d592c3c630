"""What to type when the reader cannot choose the columns. It proposes only what names or numbers bear out."""

import contextlib

import numpy as np

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.columns.clock import as_floats
from mfcbf_jax.logs.columns.lookup import Column, override
from mfcbf_jax.logs.options import Options

_MOST_COLUMNS, _ROWS = 64, 50_000  # that are looked at
_FOLLOWS = 0.6  # of a command's spread: the most that its measurement differs from it
_ZERO = 0.03  # of its largest value


def example(columns: list[Column], options: Options, bag: bool) -> str:
    def named(role: str) -> list[Column]:
        found = [c for c in columns if c.meaning.role == role and c.meaning.rank and not c.superseded]
        best = [c for c in found if c.meaning.rank == max(c.meaning.rank for c in found)]
        return best if len({(c.table, c.meaning.family) for c in best}) == 1 else []

    targets, clock = options.command == "position", [c for c in columns if c.meaning.role == "time"][:1]
    sent = named("target" if targets else "command")
    kind = "position" if targets or (sent and named("position") and not named("velocity")) else "velocity"
    measured, words = named(kind), []
    if not (sent or measured or bag) and len(columns) <= _MOST_COLUMNS:
        with contextlib.suppress(InputError):
            rising, sent, measured, zero = _by_numbers(columns)
            clock = clock or rising
            if sent and not zero and options.command is None:
                kind, words = "position", ["command=position"]
    chosen = {"time": clock, "command": sent, kind: measured}
    if bag or options.rate_hz:
        del chosen["time"]
    words += [f"columns.{role}={override(own) if own else 'COLUMNS'}" for role, own in chosen.items()]
    other = "For a robot that takes target positions, give command=position, and columns.position too.\n"
    return (
        f"{other * (options.command is None and kind == 'velocity')}Choose them by number (from 0; a:b "
        f"leaves out b) or by name, in this form: {' '.join(words)}"
    )


def _by_numbers(columns: list[Column]) -> tuple[list[Column], list[Column], list[Column], bool]:
    """A column that only rises; a run of columns and the one that follows it; whether they reach zero."""
    own = [column for column in columns if column.table is columns[0].table]
    cells = own[0].table.load([column.index for column in own])
    values = {c: as_floats(cells[c.index].head(_ROWS)) for c in own if cells[c.index].dtype.is_numeric()}
    values = {
        c: np.nan_to_num(x) for c, x in values.items() if len(x) > 2 and 0 < np.nan_to_num(x).std() < 1e100
    }
    rising = [column for column, x in values.items() if np.mean(np.diff(x) > 0) > 0.95]
    signals = {column: x for column, x in values.items() if column not in rising}
    pairs = [
        (a, b)
        for a, u in signals.items()
        for b, v in signals.items()
        if 0 < np.sqrt(np.mean((v - u) ** 2)) < _FOLLOWS * u.std()
        and np.linalg.norm(v[1:] - u[:-1]) < np.linalg.norm(v[:-1] - u[1:])
    ]
    firsts = [(a.number - k, b.number - k) for k, (a, b) in enumerate(pairs)]
    if len(set(firsts)) != 1:
        return rising[:1], [], [], False
    size = np.abs([values[a] for a, _ in pairs]).max(0)
    return rising[:1], [a for a, _ in pairs], [b for _, b in pairs], bool(size.min() <= _ZERO * size.max())

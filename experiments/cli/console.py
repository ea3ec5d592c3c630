"""Terminal output. Nothing here reads markup, so file and column names print as they are."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

_out = Console(markup=False, highlight=False, emoji=False)
_err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def _printable(text: object) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", str(text))


def say(text: str = "", style: str | None = None) -> None:
    _out.print(_printable(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow")


def fail(text: str) -> None:
    _err.print(_printable(text), style="red", soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    grid = Table(box=None, show_header=any(header), pad_edge=False)
    for name in header:
        grid.add_column(name, overflow="fold")
    for row in rows:
        grid.add_row(*map(_printable, row))
    if title:
        say(title, "bold")
    _out.print(grid)


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `advance(label=None, steps=1)`. Without a terminal, each new label is printed on a line."""
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=_err, transient=True, disable=not _err.is_terminal) as bar:
        task = bar.add_task(label, total=total)

        def advance(label: str | None = None, steps: int = 1) -> None:
            bar.update(task, advance=steps, description=label)
            if label and not _err.is_terminal:
                _err.print(f"{label}…")

        advance(label, 0)
        yield advance

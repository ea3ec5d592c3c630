"""A sweep's jobs as one table and one heat map."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mfcbf_jax.files import atomic_path
from mfcbf_jax.report.style import RED

_MOST_LABELS = 40  # along one side of the heat map; past this its cells are too small for text
_MOST_CELLS = 400  # that are labelled


class Job(NamedTuple):
    settings: dict[str, str]  # the swept options, as typed
    results: dict[str, Any]  # a true `crossed` marks a crossing
    error: str = ""  # empty if the job succeeded
    ran: bool = True

    @property
    def status(self) -> str:
        return "failed" if self.error else "done" if self.ran else "not run"


def sweep_table(jobs: Sequence[Job]) -> tuple[list[str], list[list[Any]]]:
    """The header and a row for each job. A result named like an option gets the prefix `result.`."""
    header, results = ["job", *jobs[0].settings, "status"], _result_names(jobs)
    header += [f"result.{name}" if name in (*header, "error") else name for name in results]
    return header, [
        [number, *job.settings.values(), job.status, *map(job.results.get, results)]
        for number, job in enumerate(jobs)
    ]


def sweep_rows(jobs: Sequence[Job]) -> tuple[list[str], list[list[str]]]:
    """The table, rounded for reading."""
    header, rows = sweep_table(jobs)
    return header, [[_shown(value) for value in row] for row in rows]


def sweep_csv(jobs: Sequence[Job]) -> str:
    header, rows = sweep_table(jobs)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, "error"])
    writer.writerows([*row, " ".join(job.error.split())] for row, job in zip(rows, jobs, strict=True))
    return text.getvalue()


def draw_heat_map(path: Path, jobs: Sequence[Job], title: str) -> bool:
    """Save `heat_map`, and say whether there was one."""
    if figure := heat_map(jobs, title):
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=110)
    return figure is not None


def heat_map(jobs: Sequence[Job], title: str) -> Figure | None:
    """The first numeric result that varies, with the last swept option across and the others down.

    The jobs are in the order of the product of their options. None if no job gave a number.
    """
    numbers = {
        name: np.array([_number(job.results.get(name)) for job in jobs]) for name in _result_names(jobs)
    }
    numbers = {name: values for name, values in numbers.items() if np.isfinite(values).any()}
    if not numbers:
        return None
    name = next(
        (n for n, values in numbers.items() if np.nanmax(values) > np.nanmin(values)), next(iter(numbers))
    )
    *down, across = list(jobs[0].settings) or [""]
    rows = [", ".join(job.settings[option] for option in down) for job in jobs]
    width = next((n for n in range(1, len(jobs)) if rows[n] != rows[0] and not len(jobs) % n), len(jobs))
    values = numbers[name].reshape(-1, width)

    size = np.clip(
        [3.2 + 0.95 * width, 1.6 + 0.5 * len(values)],
        [6, 2.6],
        [40, 24] if values.size <= _MOST_CELLS else [11, 8],
    )
    figure = Figure(figsize=tuple(size), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(values, cmap=colormaps["Blues"].with_extremes(bad="#d0d0d0"), aspect="auto")
    figure.colorbar(image, aspect=4 * size[1]).set_label(name, parse_math=False)
    columns = [job.settings.get(across, "") for job in jobs[:width]]
    for axis, labels, label in ((axes.xaxis, columns, across), (axes.yaxis, rows[::width], ", ".join(down))):
        stride = math.ceil(len(labels) / _MOST_LABELS)
        axis.set_ticks(range(0, len(labels), stride), labels[::stride], parse_math=False)
        axis.set_label_text(label, parse_math=False)
    if max(map(len, columns)) > 10 or (values.size > _MOST_CELLS and width > 15):
        axes.tick_params(axis="x", labelrotation=45)
    crossed = np.array([bool(job.results.get("crossed")) for job in jobs]).reshape(values.shape)
    small = values.size <= _MOST_CELLS and max(values.shape) <= _MOST_LABELS
    if not small:
        axes.plot(
            *np.nonzero(crossed)[::-1], ".", color=RED, markersize=np.clip(200 / max(values.shape), 1, 5)
        )
    for job, ((row, column), value) in zip(jobs, np.ndenumerate(values), strict=True) if small else ():
        text = job.status if job.status != "done" else "" if np.isnan(value) else f"{value:.3g}"
        color = "white" if np.asarray(image.norm(value)) > 0.6 else "black"
        if job.results.get("crossed"):
            corner = (column - 0.48, row - 0.47)
            axes.add_patch(Rectangle(corner, 0.96, 0.94, fill=False, edgecolor=RED, linewidth=2))
            text += "\ncrossed"
        axes.text(column, row, text, ha="center", va="center", color=color, fontsize="small")
    marks = f"; red {'outline' if small else 'dot'}: crossed" if crossed.any() else ""
    axes.set_title(f"{title}: {name}{marks}", parse_math=False, fontsize="medium")
    return figure


def _result_names(jobs: Sequence[Job]) -> list[str]:
    return list(dict.fromkeys(name for job in jobs for name in job.results))


def _number(value: Any) -> float:
    return float(value) if type(value) in (int, float) and math.isfinite(value) else math.nan


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

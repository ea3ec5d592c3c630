"""usage: mfcbf bench [only=SECTION] [key=value ...]

Time this package beside its peers, in one run on this machine. Trust the ratios more than the times.

  mfcbf bench
  mfcbf bench only=filter calls=20000

Writes bench.json. The peers come with: pip install 'mfcbf-jax[bench]'
"""

import os
import platform
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, ListConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.benchmarks.timing import Timing
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.files import write_json

OUTPUTS = ("bench.json",)
# Each is a module in benchmarks/ with `measure(cfg) -> list[Timing]`.
_MODULES = {
    "filter": "filters",
    "arm": "whole_arm",
    "guard": "guards",
    "cloud": "clouds",
    "loop": "control",
    "learner": "learners",
}
SECTIONS = tuple(_MODULES)
# A percentile is shown only when some repetitions lie beyond it.
PERCENTILES = {"median": (50, 1), "p99": (99, 100), "p99.9": (99.9, 1000)}


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    chosen = (
        list(cfg.only) if isinstance(cfg.only, ListConfig) else [cfg.only] if cfg.only else list(SECTIONS)
    )
    if files:
        raise InputError("bench takes no files.")
    if unknown := [section for section in chosen if section not in SECTIONS]:
        raise InputError(f"There is no section {unknown[0]}. Choose from: {', '.join(SECTIONS)}.")
    for name, least in (("calls", 1), ("frames", 1), ("seed", 0)):
        if type(cfg[name]) is not int or cfg[name] < least:
            raise InputError(f"{name} must be a whole number, at least {least}, not {cfg[name]}.")

    rows = []
    for section in chosen:
        with console.progress(f"Timing the {section}"):
            module = import_module(f"mfcbf_jax.experiments.benchmarks.{_MODULES[section]}")
            measured = _rows(section, module.measure(cfg))
        _show(section, measured)
        rows += measured
    machine = {"platform": platform.platform(), "cores": os.cpu_count()}
    write_json(out / "bench.json", {"machine": machine, "unit": "s", "rows": rows})
    console.say(f"Wrote {out / 'bench.json'}")
    return {f"{row['case']}: {row['contender']}": row["median"] for row in rows}


def _rows(section: str, timings: list[Timing]) -> list[dict[str, Any]]:
    first: dict[str, float] = {}
    rows = []
    for case, contender, seconds, note in timings:
        row: dict[str, Any] = {
            "section": section,
            "case": case,
            "contender": contender,
            "count": len(seconds),
        }
        for name, (percent, fewest) in PERCENTILES.items():
            row[name] = float(np.percentile(seconds, percent)) if len(seconds) >= fewest else None
        base = first.setdefault(case, row["median"])
        rows.append(row | {"ratio": row["median"] / base if base and row["median"] else None, "note": note})
    return rows


def _show(section: str, rows: list[dict[str, Any]]) -> None:
    lines, case = [], None
    for row in rows:
        times = [_duration(row[name]) for name in PERCENTILES]
        ratio = "" if row["ratio"] is None else f"{row['ratio']:.2f}"
        lines.append(["" if row["case"] == case else row["case"], row["contender"], *times, ratio])
        case = row["case"]
    console.table(["", "", *PERCENTILES, "ratio"], lines, title=section.capitalize())
    for row in rows:
        if row["note"]:
            console.say(f"  {row['case']}, {row['contender']}: {row['note']}", "dim")
    console.say()


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 1e-3:
        return f"{seconds * 1e6:.1f} µs"
    return f"{seconds * 1e3:.2f} ms" if seconds < 1 else f"{seconds:.2f} s"

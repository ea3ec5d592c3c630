import json
import sys
from pathlib import Path

import numpy as np
import pytest

from mfcbf_jax.experiments.benchmarks import clouds, filters
from mfcbf_jax.experiments.benchmarks.timing import Timing, interleave


def test_the_table_has_ratios_and_only_the_percentiles_that_the_count_supports(mfcbf, monkeypatch):
    seconds = np.arange(1, 102) * 1e-6
    rows = [
        Timing("case", "ours", seconds),
        Timing("case", "peer", 3 * seconds),
        Timing("case", "gone", seconds[:0], "skipped"),
    ]
    monkeypatch.setattr(filters, "measure", lambda cfg: rows)
    code, text = mfcbf("bench", "only=filter", "out=out")
    ours, peer, gone = json.loads(Path("out/bench.json").read_text())["rows"]
    assert (code, "51.0 µs" in text, "skipped" in text) == (0, True, True)
    assert [ours["median"], ours["p99"], peer["ratio"]] == pytest.approx([51e-6, 100e-6, 3])
    assert ours["p99.9"] is gone["median"] is None


def test_contenders_take_turns_on_the_same_inputs():
    calls = []
    timings = interleave("case", {name: lambda i, name=name: calls.append((name, i)) for name in "ab"}, 120)
    timed = calls[-240:]
    assert [len(timing.seconds) for timing in timings] == [120, 120]
    assert sorted(timed) == [(name, i) for name in "ab" for i in range(120)] != timed


@pytest.mark.parametrize("option", ["only=solver", "calls=0", "frames=0", "seed=x"])
def test_bad_options_exit_2(mfcbf, option):
    assert mfcbf("bench", option)[0] == 2


def test_a_frame_is_timed_beside_its_peers_and_a_missing_one_is_skipped(monkeypatch):
    monkeypatch.setitem(sys.modules, "coal", None)
    rows = {row.contender: row for row in clouds._builds(np.full((48, 64), 900, np.uint16), 2)}
    assert rows["SciPy's cKDTree"].note == "3,072 points" and len(rows["ours, from the image"].seconds) == 2
    assert rows["Coal's octree"].note == "skipped: coal is not installed"

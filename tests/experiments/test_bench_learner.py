import json
import re
from pathlib import Path

import pytest

from mfcbf_jax.experiments.benchmarks import learners


def test_the_learner_and_its_peer_find_the_same_rate(mfcbf, monkeypatch):
    pytest.importorskip("cvxpy")
    # A size that the other tests compile too.
    monkeypatch.setattr(learners, "JOINTS", 2)
    monkeypatch.setattr(learners, "SEEDS", 4)
    assert mfcbf("bench", "only=learner", "samples=1000", "out=out")[0] == 0
    rows = json.loads(Path("out/bench.json").read_text("utf-8"))["rows"]
    ours, peer = (float(re.match(r"λ = ([\d.]+)", row["note"])[1]) for row in rows)
    assert ours == pytest.approx(peer, rel=0.03) and 2 / 0.125 < 1.1 * peer < 2 / 0.05


def test_too_few_samples_are_refused(mfcbf):
    code, text = mfcbf("bench", "only=learner", "samples=3")
    assert code == 2 and "samples must be" in text

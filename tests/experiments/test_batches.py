"""Large sweeps, which run in batches, and resuming any sweep."""

import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mfcbf_jax.experiments.cli import batches, launch

GRID = ["simulate", "-m", "alpha=range(1,8)", "epsilon=range(0,0.016,0.004)", "scenario.duration=3"]


def rows(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text("utf-8").splitlines()))


def test_each_cell_of_a_batch_is_its_single_run(mfcbf):
    code, text = mfcbf(*GRID, "robot=twin,noisy", "out=grid")
    table = rows("grid")
    assert code == 0 and "56 jobs, in 2 batches" in text and not list(Path("grid").rglob("run.png"))
    assert {row["epsilon"] for row in table} == {"0.0", "0.004", "0.008", "0.012"}
    for k, row in enumerate(table[6::17]):
        cell = [f"{key}={row[key]}" for key in ("alpha", "epsilon", "robot")]
        assert mfcbf("simulate", *cell, "scenario.duration=3", "figures=false", f"out={k}")[0] == 0
        assert float(row["min_h"]) == pytest.approx(
            json.loads(Path(f"{k}/result.json").read_text())["min_h"], abs=1e-9
        )


def test_a_bad_cell_fails_alone(mfcbf):
    code, _ = mfcbf("simulate", "-m", "alpha=range(-1,27)", "scenario.duration=3", "out=grid")
    assert code == 2 and [row["status"] for row in rows("grid")] == ["failed"] * 2 + ["done"] * 26


@pytest.mark.parametrize("small", [False, True])
def test_an_interrupted_sweep_resumes_to_the_same_table(mfcbf, monkeypatch, small):
    words = ["simulate", "-m", "alpha=1,2,3", "scenario.duration=3", "figures=false"] if small else GRID
    monkeypatch.setattr(batches, "_SIZE", 10)
    assert mfcbf(*words, "out=whole")[0] == 0
    write = launch.Task.write

    def interrupted(task, number, *rest, **named):
        if number == 1:
            raise KeyboardInterrupt
        write(task, number, *rest, **named)

    with monkeypatch.context() as patch:
        patch.setattr(launch.Task, "write", interrupted)
        code, text = mfcbf(*words, "out=broken")
    assert code == 130 and {row["status"] for row in rows("broken")} == {"done", "not run"}
    code, text = mfcbf(*words, "robot=slow", "out=broken")
    assert code == 2 and "left as it is" in " ".join(text.split())
    code, text = mfcbf(*words, "out=broken")
    assert code == 0 and "Resuming" in text and rows("broken") == rows("whole")


@pytest.mark.slow
def test_ctrl_c_and_a_kill_both_end_a_real_sweep_and_lose_nothing(mfcbf):
    words = ["simulate", "-m", "alpha=range(1,41)", "epsilon=range(0,0.1,0.004)"]
    for count, (sign, code) in enumerate([(signal.SIGINT, 130), (signal.SIGKILL, -9)]):
        command = [sys.executable, "-m", "mfcbf_jax", *words, "out=broken"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            for _ in range(6000):
                if len(list(Path("broken").glob("batches/*/job.json"))) > count or process.poll() is not None:
                    break
                time.sleep(0.01)
            process.send_signal(sign)
            assert process.wait(30) == code
    assert mfcbf(*words, "out=broken")[0] == mfcbf(*words, "out=whole")[0] == 0
    assert rows("broken") == rows("whole") and len(rows("whole")) == 1040

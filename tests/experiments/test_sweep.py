import csv
import json
import os
import time
from importlib import resources
from pathlib import Path

import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig

from mfcbf_jax.experiments.cli import launch, sweep

PAPER = yaml.safe_load((resources.files("mfcbf_jax.conf") / "scenario/paper.yaml").read_text("utf-8"))
LAUNCHERS = {
    "joblib": ["hydra/launcher=cores", "hydra.launcher.n_jobs=2"],
    "submitit": ["hydra/launcher=submitit_local"],
}


def rows(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text("utf-8").splitlines()))


@pytest.fixture
def command(monkeypatch):
    """Stand `main(job number, cfg)` in for the command, on whichever process runs the job."""

    def install(main):
        class Quick(launch.Task):
            def __call__(self, cfg):
                real = launch.run_job
                launch.run_job = lambda command, cfg, files, out: main(HydraConfig.get().job.num, cfg)
                try:
                    super().__call__(cfg)
                finally:
                    launch.run_job = real

        monkeypatch.setattr(sweep, "Task", Quick)

    return install


def test_a_sweep_marks_crossings_and_a_failed_job_loses_nothing(mfcbf):
    code, text = mfcbf("simulate", "-m", "alpha=-1,20", "epsilon=0,0.2", "out=sweep")
    table = rows("sweep")
    assert code == 2 and "Jobs 0, 1 failed: alpha must be" in text and "Traceback" not in text
    assert [(row["alpha"], row["epsilon"], row["status"], row["crossed"]) for row in table] == [
        ("-1", "0", "failed", ""),
        ("-1", "0.2", "failed", ""),
        ("20", "0", "done", "True"),
        ("20", "0.2", "done", "False"),
    ]
    assert mfcbf("simulate", "alpha=20", "epsilon=0.2", "out=single")[0] == 0
    assert float(table[3]["min_h"]) == json.loads(Path("single/result.json").read_text())["min_h"]
    assert Path("sweep/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert yaml.safe_load(Path("sweep/3/config.yaml").read_text())["epsilon"] == 0.2


@pytest.mark.slow
def test_every_launcher_gives_the_same_table(mfcbf):
    for extra in LAUNCHERS:
        pytest.importorskip(f"hydra_plugins.hydra_{extra}_launcher")
    Path("a, b.yaml").write_text(yaml.safe_dump(PAPER | {"gain": 3.0}))
    words = ["simulate", "a, b.yaml", "-m", "alpha=2,-1", "robot=noisy"]
    for name, launcher in {"plain": [], **LAUNCHERS}.items():
        assert mfcbf(*words, *launcher, f"out={name} it's, $odd=1")[0] == 2
    plain, *others = (rows(f"{name} it's, $odd=1") for name in ("plain", *LAUNCHERS))
    assert [row["status"] for row in plain] == ["done", "failed"]
    assert others == [plain, plain]
    assert yaml.safe_load(Path("submitit it's, $odd=1/0/config.yaml").read_text())["scenario"]["gain"] == 3


@pytest.mark.parametrize("extra", LAUNCHERS)
@pytest.mark.slow
def test_a_job_whose_process_dies_loses_no_other(mfcbf, command, extra):
    pytest.importorskip(f"hydra_plugins.hydra_{extra}_launcher")

    def main(number, cfg):
        if number == 0:
            os._exit(9)
        time.sleep(0.5)
        return {"twice": 2 * cfg.seed}

    command(main)
    code, text = mfcbf("simulate", "-m", "seed=5,6", *LAUNCHERS[extra], "out=sweep")
    assert code == 1 and "Job 0 failed: The launcher lost this job" in text
    assert [(row["status"], row["twice"]) for row in rows("sweep")] == [("failed", ""), ("done", "12")]


def test_an_interrupted_sweep_keeps_what_finished(mfcbf, command):
    def main(number, cfg):
        if number == 2:
            raise KeyboardInterrupt
        print("Warning: mind the gap.")
        return {"inverse": 1 / number}

    command(main)
    code, text = mfcbf("simulate", "-m", "seed=range(4)", "out=sweep")
    assert code == 130 and "Warning: mind the gap. (2 of 4 jobs)" in text
    assert [row["inverse"] for row in rows("sweep")] == ["", "1.0", "", ""]
    assert "ZeroDivisionError" in rows("sweep")[0]["error"]
    assert "Traceback" in Path("sweep/0/output.txt").read_text()


def test_robots_seeds_and_a_users_own_groups_are_swept(mfcbf, command):
    Path("mine/robot").mkdir(parents=True)
    Path("mine/robot/heavy.yaml").write_text("defaults: [loop, _self_]\nname: heavy\nlag: 0.3\n")
    Path("mine/study").mkdir()
    Path("mine/study/seeds.yaml").write_text(
        "# @package _global_\nhydra: {sweeper: {params: {seed: '1,2'}}}\n"
    )
    command(lambda number, cfg: {"lag": cfg.robot.lag, "seed": cfg.seed})
    words = ["-m", "--config-dir", "mine", "+study=seeds", "robot=twin,heavy", "out=sweep"]
    assert mfcbf("simulate", *words)[0] == 0
    assert [(row["seed"], row["robot"], row["result.seed"], row["lag"]) for row in rows("sweep")] == [
        ("1", "twin", "1", "0.048"),
        ("1", "heavy", "1", "0.3"),
        ("2", "twin", "2", "0.048"),
        ("2", "heavy", "2", "0.3"),
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate robot=twin,ur", "does not move a real robot"),
        ("simulate robot=ur seed=0,1", "does not move a real robot"),
        ("simulate robot.kind=loop,ur", "does not move a real robot"),
        ("simulate robot=twin,nosuch", "nosuch"),
        ("simulate alfa=1,2", "alfa"),
        ("simulate seed=range(0,1000000000)", "10,000 jobs"),
        ("simulate seed=range(0,0)", "10,000 jobs"),
        ("simulate alpha=interval(1,2)", "sweep type"),
        ("simulate hydra.sweep.dir=there", "out=DIR"),
        ("simulate hydra.sweep.subdir=same", "subdir"),
        ("simulate hydra/sweeper=nosuch", "nosuch"),
        ("simulate --cfg everything", "job, hydra, all"),
        ("simulate --config-dir nowhere", "needs a folder"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_job(mfcbf, words, cause):
    code, text = mfcbf(*words.split(), "-m", "out=sweep")
    assert code == 2 and cause in text
    assert not Path("sweep/0").exists() and not Path("sweep/multirun.yaml").exists()


def test_the_output_folder_is_taken_literally(mfcbf, command):
    command(lambda number, cfg: {"seed": cfg.seed})
    assert mfcbf("simulate", "-m", "out=${odd} 100%j")[0] == 0
    assert [path.name for path in Path().iterdir()] == ["${odd} 100%j"] and len(rows("${odd} 100%j")) == 1


def test_an_earlier_sweep_is_not_overwritten(mfcbf):
    Path("sweep").mkdir()
    Path("sweep/sweep.csv").write_text("mine")
    code, text = mfcbf("simulate", "-m", "alpha=1,2", "out=sweep")
    assert code == 2 and "already exists" in text
    assert Path("sweep/sweep.csv").read_text() == "mine"


def test_the_slurm_config_composes_and_says_when_slurm_is_missing(mfcbf, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    code, text = mfcbf("simulate", "hydra/launcher=slurm", "hydra.launcher.partition=short", "--cfg", "hydra")
    launcher = yaml.safe_load(text)["hydra"]["launcher"]
    assert code == 0 and launcher["_target_"].endswith("SlurmLauncher")
    assert (launcher["partition"], launcher["mem_gb"]) == ("short", 4)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    code, text = mfcbf("simulate", "-m", "alpha=1,2", "hydra/launcher=slurm")
    assert code == 2 and "srun" in text


@pytest.mark.parametrize(("launcher", "extra"), [("cores", "joblib"), ("submitit_local", "submitit")])
def test_a_missing_launcher_names_its_extra(mfcbf, monkeypatch, launcher, extra):
    mfcbf("simulate", "--cfg", "job")  # Hydra registers its plugins on first use.
    installed = ConfigStore.instance().repo["hydra"]["launcher"]
    for name in [name for name in installed if name.startswith(extra)]:
        monkeypatch.delitem(installed, name)
    code, text = mfcbf("simulate", "-m", "alpha=1,2", f"hydra/launcher={launcher}")
    assert code == 2 and f"pip install 'mfcbf-jax[{extra}]'" in text


def test_cfg_job_shows_overrides_of_a_positional_scenario_and_runs_nothing(mfcbf):
    Path("mine.yaml").write_text(yaml.safe_dump(PAPER | {"duration": 5.0}))
    code, text = mfcbf("simulate", "mine.yaml", "scenario.gain=3", "--cfg=job")
    shown = yaml.safe_load(text)
    assert code == 0 and (shown["scenario"]["gain"], shown["scenario"]["duration"]) == (3, 5)
    assert "hydra" not in shown and not Path("outputs").exists()
    assert mfcbf("simulate", "mine.yaml", "scenario=paper")[0] == 2

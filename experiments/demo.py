"""usage: mfcbf demo [key=value ...]

The whole path on a simulated arm: `collect` records velocity steps, `learn` makes a certificate of them,
and `simulate` drives past an obstacle behind the guard.

  mfcbf demo
  mfcbf demo robot=ringing trials=100
  mfcbf demo robot=gentle movie=true

Writes log.csv, certificate.json, report.html, result.json and run.png. Open report.html first.
"""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments import collect, learn, simulate
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli._factories import name_of
from mfcbf_jax.experiments.cli.arguments import composed
from mfcbf_jax.experiments.cli.connect import switch
from mfcbf_jax.experiments.cli.movie import make_movie
from mfcbf_jax.experiments.cli.robots import simulated_loop

OUTPUTS = (*collect.OUTPUTS, *learn.OUTPUTS, *simulate.OUTPUTS, "movie.gif")


def main(cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    if files:
        raise InputError("demo takes no files. For a log of your own: mfcbf learn FILE")
    movie = switch(cfg, "movie")
    simulated_loop(cfg.robot)  # refuses a real robot before anything is recorded

    def stage(command: str, title: str) -> DictConfig:
        console.say(f"\n{title} (mfcbf {command})", "bold cyan")
        defaults = composed(command, [])
        for name in set(cfg) & set(defaults):
            defaults[name] = cfg[name]
        return defaults

    collect.main(stage("collect", f"1. Record steps on the simulated robot {name_of(cfg.robot)}"), [], out)
    learned = learn.main(stage("learn", "2. Learn a certificate"), [out / "log.csv"], out)
    run = simulate.main(
        stage("simulate", "3. Pass an obstacle behind the guard"), [out / "certificate.json"], out
    )
    if movie:
        with console.progress("Drawing movie.gif"):
            make_movie(out / "movie.gif", cfg.robot, cfg.seed)
    console.say(
        f"\nOpen {out / 'report.html'}. For a bound on crossing: mfcbf rehearse {out / 'certificate.json'} "
        f"robot={name_of(cfg.robot)}",
        "bold",
    )
    return learned | run

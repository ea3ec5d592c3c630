"""`-m`: one command over every combination of the listed values, ending in one table and a heat map."""

import math
import re
import shutil
from collections import Counter
from itertools import islice, product
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import MissingConfigException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.arguments import Arguments, initialized, quoted
from mfcbf_jax.experiments.cli.job import fresh_folder
from mfcbf_jax.experiments.cli.launch import OUTPUT, Callbacks, Persistent, Task, refuse_real_robot
from mfcbf_jax.files import write_text
from mfcbf_jax.report.sweep_table import Job, draw_heat_map, sweep_csv, sweep_rows

MOST_JOBS = 10_000
OUTPUTS = ("sweep.csv", "sweep.png", "multirun.yaml")
# Each job records its own config and output, so Hydra's logs and its .hydra folder would only repeat them.
_QUIET = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]


def sweep(command: str, arguments: Arguments) -> int:
    """Run every job. Returns 0, or the exit code of the first job that failed."""
    if command == "emulate":
        raise InputError("emulate runs until it is stopped, so it cannot be swept.")
    overrides = _QUIET + arguments.overrides
    with initialized():
        settings = _plan(command, overrides)
        out = arguments.out or fresh_folder(command)
        if taken := [name for name in (*OUTPUTS, *map(str, range(len(settings)))) if (out / name).exists()]:
            raise InputError(
                f"{out / taken[0]} already exists, and is left as it is. Choose another out=DIR."
            )
        labels = [" ".join(f"{key}={value}" for key, value in job.items()) for job in settings]
        task = Task(command, [file.absolute() for file in arguments.files], out.absolute(), labels)
        console.say(f"{len(settings)} jobs, each in its own folder under {out}")
        try:
            _launch(task, overrides)
        finally:
            if any(map(task.finished, range(len(settings)))):
                _report(task, settings, out)
    return next(filter(None, (task.read(number)["exit_code"] for number in range(len(settings)))), 0)


def _composed(command: str, overrides: list[str]) -> DictConfig:
    try:
        return GlobalHydra.instance().config_loader().load_configuration(command, overrides, RunMode.MULTIRUN)
    except MissingConfigException as error:
        missing = error.missing_cfg_file or ""
        for extra in ("joblib", "submitit"):
            if missing.removeprefix("hydra/launcher/").removesuffix("_local").removesuffix("_slurm") == extra:
                raise InputError(f"This launcher needs: pip install 'mfcbf-jax[{extra}]'") from error
        raise


def _plan(command: str, overrides: list[str]) -> list[dict[str, str]]:
    """Each job's values of the swept options, in the sweeper's order. Refuses what must not start."""
    hydra = _composed(command, overrides).hydra
    if not hydra.sweeper._target_.endswith("BasicSweeper"):
        raise InputError("-m needs Hydra's basic sweeper: a job gives a row of results, not one objective.")
    if hydra.launcher._target_.endswith("SlurmLauncher") and not shutil.which("srun"):
        raise InputError("Slurm's srun is not here. Try the sweep with hydra/launcher=submitit_local.")
    if hydra.sweep._get_node("subdir")._value() != "${hydra.job.num}":
        raise InputError("A job's folder is named by its number, so hydra.sweep.subdir cannot be set.")
    words = [f"{key}={value}" for key, value in (hydra.sweeper.params or {}).items()] + hydra.overrides.task
    parsed = OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(list(words))
    last = {override.get_key_element(): override for override in parsed}
    lists = {key: override for key, override in last.items() if override.is_discrete_sweep()}
    sizes = [len(list(islice(each.sweep_string_iterator(), MOST_JOBS + 1))) for each in lists.values()]
    if not 1 <= math.prod(sizes) <= MOST_JOBS:
        raise InputError(f"A sweep needs 1 to {MOST_JOBS:,} jobs. Check its lists and ranges.")
    if endless := [key for key, each in last.items() if each.is_sweep_override() and key not in lists]:
        raise InputError(f"{endless[0]} has a sweep type that -m does not take. Give a list or a range.")
    values = (
        each.sweep_string_iterator() if key in lists else [each.get_value_element_as_str()]
        for key, each in last.items()
    )
    jobs = [[f"{key}={value}" for key, value in zip(last, job, strict=True)] for job in product(*values)]
    # Only a choice of config file or of robot can change the robot's kind.
    choosing = ("robot.kind", *(key for key in hydra.runtime.choices))
    kinds = {
        tuple(word for word in job if word.partition("=")[0].lstrip("+") in choosing): job for job in jobs
    }
    for job in kinds.values():
        refuse_real_robot(_composed(command, [*hydra.overrides.hydra, *job]))
    pairs = [dict(word.split("=", 1) for word in job) for job in jobs]
    return [{key.lstrip("+"): job[key] for key in lists} for job in pairs]


def _launch(task: Task, overrides: list[str]) -> None:
    """Hydra's `multirun`, with a launcher that outlives its jobs."""
    cfg = _composed(task.command, [*overrides, f"hydra.sweep.dir={quoted(str(task.out))}"])
    if "submitit_folder" in cfg.hydra.launcher and re.search(r"\$\{|%[jtAa]", str(task.out)):
        raise InputError(
            f"submitit reads ${{ and % in a path as placeholders. Choose another out= than {task.out}."
        )
    callbacks = Callbacks(cfg)
    context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)  # type: ignore[arg-type]
    sweeper = Plugins.instance().instantiate_sweeper(hydra_context=context, task_function=task, config=cfg)
    sweeper.launcher = Persistent(sweeper.launcher, task)  # type: ignore[assignment, arg-type]
    callbacks.on_multirun_start(config=cfg, config_name=task.command)
    sweeper.sweep(list(cfg.hydra.overrides.task))
    callbacks.on_multirun_end(config=cfg, config_name=task.command)


def _report(task: Task, settings: list[dict[str, str]], out: Path) -> None:
    records = [task.read(number) for number in range(len(settings))]
    jobs = [
        Job(values, record["summary"], record["error"])
        for values, record in zip(settings, records, strict=True)
    ]
    write_text(out / "sweep.csv", sweep_csv(jobs))
    console.say()
    console.table(*sweep_rows(jobs))
    for error in dict.fromkeys(job.error for job in jobs if job.error):
        numbers = [str(number) for number, job in enumerate(jobs) if job.error == error]
        console.fail(f"{'Jobs' if numbers[1:] else 'Job'} {', '.join(numbers)} failed: {error}")
    printed = [out / str(number) / OUTPUT for number in range(len(jobs))]
    lines = (
        line for path in printed if path.exists() for line in path.read_text("utf-8", "replace").splitlines()
    )
    for warning, count in Counter(line for line in lines if line.startswith("Warning: ")).items():
        console.warn(f"{warning.removeprefix('Warning: ')} ({count} of {len(jobs)} jobs)")
    drawn = draw_heat_map(out / "sweep.png", jobs, f"mfcbf {task.command}")
    console.say(f"Wrote sweep.csv{' and sweep.png' if drawn else ''} in {out}")

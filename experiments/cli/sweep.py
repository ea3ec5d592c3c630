"""`-m`: one command over every combination of the listed values, ending in one table and a heat map."""

import hashlib
import json
import math
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import groupby, islice, product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.errors import MissingConfigException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console
from mfcbf_jax.experiments.cli.arguments import Arguments, explained_keys, initialized, quoted
from mfcbf_jax.experiments.cli.batches import SMALL, BatchTask, batched, number_in
from mfcbf_jax.experiments.cli.job import fresh_folder
from mfcbf_jax.experiments.cli.launch import OUTPUT, Callbacks, Persistent, Task, refuse_real_robot
from mfcbf_jax.experiments.cli.user_configs import scene_folder, scene_paths, without_code_from_scenario
from mfcbf_jax.files import write_json, write_text
from mfcbf_jax.report.sweep_table import Job, draw_heat_map, sweep_csv, sweep_rows

MOST_JOBS, MOST_BATCHED = 10_000, 200_000
OUTPUTS = ("sweep.csv", "sweep.png", "multirun.yaml", "batches")
IDENTITY = "sweep.json"
_SHOWN = 40  # rows of the table, and numbers of failed jobs
# Each job records its own config and output, so Hydra's logs and its .hydra folder would only repeat them.
_QUIET = ["hydra/hydra_logging=none", "hydra/job_logging=none", "hydra.output_subdir=null"]


class _Plan(NamedTuple):
    overrides: list[list[str]]  # of each job
    settings: list[dict[str, str]]  # its values of the swept options
    groups: set[str]  # the options that choose a config file
    configs: list[DictConfig]  # one for each choice of those


def sweep(command: str, arguments: Arguments) -> int:
    """Run every job that `out` does not hold yet. Returns 0, or the exit code of the first that failed."""
    if command == "emulate":
        raise InputError("emulate runs until it is stopped, so it cannot be swept.")
    overrides = _QUIET + arguments.overrides
    with initialized(), explained_keys(command, arguments.overrides):
        plan, files = _plan(command, overrides), [file.absolute() for file in arguments.files]
        out, count = arguments.out or fresh_folder(command), len(plan.settings)
        if command == "simulate" and count > SMALL and not any(cfg.figures for cfg in plan.configs):
            units = batched(plan.settings, plan.groups)
            changes = [[_numbers(plan, job) for job in unit] for unit in units]
            labels = [f"{len(unit)} jobs from job {unit[0]}" for unit in units]
            task: Task = BatchTask(command, files, out.absolute() / "batches", labels, changes)
            where = f"in {len(units)} batches under {out}. figures=true would keep every job's files"
        else:
            units = [[job] for job in range(count)]
            labels = [" ".join(f"{key}={value}" for key, value in job.items()) for job in plan.settings]
            task, where = Task(command, files, out.absolute(), labels), f"each in its own folder under {out}"
        cfg = _launch_config(task, overrides)
        _claim(out, _identity(command, plan, files), count, cfg)
        left = [number for number in range(len(units)) if task.is_due(number)]
        console.say(f"{count:,} jobs, {where}.")
        if done := count - sum(len(units[number]) for number in left):
            console.say(f"Resuming: {done:,} are done.")
        try:
            _launch(task, cfg, {number: plan.overrides[units[number][0]] for number in left})
        finally:
            found = {
                job: x for k, unit in enumerate(units) for job, x in zip(unit, task.records(k), strict=True)
            }
            records = [found[job] for job in range(count)]
            if any(map(task.finished, range(len(units)))):
                _report(task, plan.settings, records, out)
    return next(filter(None, (record["exit_code"] for record in records)), 0)


def _composed(command: str, overrides: list[str]) -> DictConfig:
    try:
        return GlobalHydra.instance().config_loader().load_configuration(command, overrides, RunMode.MULTIRUN)
    except MissingConfigException as error:
        missing = error.missing_cfg_file or ""
        for extra in ("joblib", "submitit"):
            if missing.removeprefix("hydra/launcher/").removesuffix("_local").removesuffix("_slurm") == extra:
                raise InputError(f"This launcher needs: pip install 'mfcbf-jax[{extra}]'") from error
        raise


def _plan(command: str, overrides: list[str]) -> _Plan:
    """The jobs in the sweeper's order. Refuses what must not start."""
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
    lists = {
        key: list(islice(_values(x), MOST_BATCHED + 1)) for key, x in last.items() if x.is_discrete_sweep()
    }
    if not 1 <= math.prod(map(len, lists.values())) <= (MOST_BATCHED if command == "simulate" else MOST_JOBS):
        raise InputError(
            f"A sweep needs 1 to {MOST_JOBS:,} jobs, or {MOST_BATCHED:,} of simulate. Check its lists and "
            "ranges."
        )
    if endless := [key for key, each in last.items() if each.is_sweep_override() and key not in lists]:
        raise InputError(f"{endless[0]} has a sweep type that -m does not take. Give a list or a range.")
    values = (lists.get(key) or [each.get_value_element_as_str()] for key, each in last.items())
    jobs = [[f"{key}={value}" for key, value in zip(last, job, strict=True)] for job in product(*values)]
    # Only a choice of config file or of robot can change the robot's kind.
    groups = {"robot.kind", "figures", *(str(key) for key in hydra.runtime.choices)}
    kinds = {tuple(word for word in job if word.partition("=")[0].lstrip("+") in groups): job for job in jobs}
    compose = partial(_composed, command)
    configs = [without_code_from_scenario(compose, [*hydra.overrides.hydra, *job]) for job in kinds.values()]
    for cfg in configs:
        refuse_real_robot(cfg)
    pairs = (dict(word.split("=", 1) for word in job) for job in jobs)
    return _Plan(jobs, [{key.lstrip("+"): job[key] for key in lists} for job in pairs], groups, configs)


def _values(override: Override) -> Iterator[str]:
    """A range's steps are rounded to what was meant: 0.012, not 0.012000000000000002."""
    swept = override.value()
    for text in override.sweep_string_iterator():
        if isinstance(swept, RangeSweep) and isinstance(number := number_in(text), float):
            text = repr(round(number, 10 - math.floor(math.log10(abs(swept.step)))) + 0.0)
        yield text


def _numbers(plan: _Plan, job: int) -> dict[str, int | float]:
    found = {key: number_in(text) for key, text in plan.settings[job].items() if key not in plan.groups}
    return {key: number for key, number in found.items() if number is not None}


def _identity(command: str, plan: _Plan, files: list[Path]) -> dict[str, str]:
    """All that the results depend on. The launcher is not among it."""
    configs = [
        OmegaConf.to_yaml(OmegaConf.masked_copy(x, [str(k) for k in x if k != "hydra"])) for x in plan.configs
    ]
    swept = sorted({text for job in plan.settings for key, text in job.items() if key.endswith(".path")})
    named = [
        scene_folder(x) / path for x in plan.configs if scene_paths(x) for path in scene_paths(x) + swept
    ]
    inputs, files = hashlib.sha256(), [*files, *filter(os.path.isfile, dict.fromkeys(named))]
    for part in (part for file in files for part in sorted([file, *file.rglob("*")]) if part.is_file()):
        with part.open("rb") as opened:
            inputs.update(hashlib.file_digest(opened, "sha256").digest())
    digests = {"options": json.dumps(plan.settings), "config": "".join(configs)}
    digests = {
        name: hashlib.sha256(text.encode(errors="replace")).hexdigest() for name, text in digests.items()
    }
    return {"command": command, **digests, "input files": inputs.hexdigest()}


def _claim(out: Path, identity: dict[str, str], count: int, cfg: DictConfig) -> None:
    """Make `out` this sweep's, unless it is already. Another's results are never touched."""
    if (out / IDENTITY).exists():
        try:
            earlier = dict(json.loads((out / IDENTITY).read_bytes()))
        except (ValueError, TypeError):
            earlier = {}
        if other := [name for name in identity if earlier.get(name) != identity[name]]:
            raise InputError(
                f"{out} already exists, with a sweep that differs in its {other[0]}, and is left as it is. "
                "Choose another out=DIR."
            )
    elif taken := [name for name in (*OUTPUTS, *map(str, range(count))) if (out / name).exists()]:
        raise InputError(f"{out / taken[0]} already exists, and is left as it is. Choose another out=DIR.")
    out.mkdir(parents=True, exist_ok=True)
    write_json(out / IDENTITY, identity)
    write_text(out / "multirun.yaml", OmegaConf.to_yaml(cfg))


def _launch_config(task: Task, overrides: list[str]) -> DictConfig:
    cfg = _composed(task.command, [*overrides, f"hydra.sweep.dir={quoted(str(task.out))}"])
    if "submitit_folder" in cfg.hydra.launcher and re.search(r"\$\{|%[jtAa]", str(task.out)):
        raise InputError(
            f"submitit reads ${{ and % in a path as placeholders. Choose another out= than {task.out}."
        )
    return cfg


def _launch(task: Task, cfg: DictConfig, due: dict[int, list[str]]) -> None:
    """Hydra's `multirun` over these jobs, with a launcher that outlives them."""
    callbacks = Callbacks(cfg)
    context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)  # type: ignore[arg-type]
    launcher = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=task, config=cfg)
    callbacks.on_multirun_start(config=cfg, config_name=task.command)
    for number in due:
        task.clear(number)
    most = cfg.hydra.sweeper.max_batch_size or len(due)
    for _, run in groupby(enumerate(due), lambda entry: (entry[1] - entry[0], entry[0] // most)):
        numbers = [number for _, number in run]
        Persistent(launcher, task).launch([due[number] for number in numbers], numbers[0])
    callbacks.on_multirun_end(config=cfg, config_name=task.command)


def _report(task: Task, settings: list[dict[str, str]], records: list[dict[str, Any]], out: Path) -> None:
    jobs = [
        Job(values, record["summary"], record["error"], record.get("ran", True))
        for values, record in zip(settings, records, strict=True)
    ]
    write_text(out / "sweep.csv", sweep_csv(jobs))
    console.say()
    console.table(*sweep_rows(jobs[:_SHOWN]))
    if len(jobs) > _SHOWN:
        console.say(f"… and {len(jobs) - _SHOWN:,} more rows in sweep.csv.")
    failed: dict[str, list[str]] = {}
    for number, job in enumerate(jobs):
        failed.setdefault(job.error, []).append(str(number))
    for error, numbers in islice(((error, own) for error, own in failed.items() if error), _SHOWN):
        listed = ", ".join(numbers[:_SHOWN]) + ", …" * (len(numbers) > _SHOWN)
        console.fail(f"{'Jobs' if numbers[1:] else 'Job'} {listed} failed: {error}")
    printed = (task.out / str(number) / OUTPUT for number in range(len(task.labels)))
    lines = (x for path in printed if path.exists() for x in path.read_text("utf-8", "replace").splitlines())
    warnings = Counter(line.removeprefix("Warning: ") for line in lines if line.startswith("Warning: "))
    warnings.update(warning for record in records for warning in record.get("warnings", ()))
    for warning, count in warnings.most_common(_SHOWN):
        console.warn(f"{warning} ({count} of {len(jobs)} jobs)")
    drawn = draw_heat_map(out / "sweep.png", jobs, f"mfcbf {task.command}")
    console.say(f"Wrote sweep.csv{' and sweep.png' if drawn else ''} in {out}")
    if waiting := sum(not job.ran for job in jobs):
        console.say(f"{waiting:,} jobs have not run. To resume, run the same command with out={out}")

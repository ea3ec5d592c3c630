"""A sweep's jobs under Hydra's launchers. Each leaves its own record, so no failure loses another's."""

import json
import os
import traceback
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partialmethod
from itertools import count
from pathlib import Path
from typing import Any
from unittest import mock

from hydra.core.hydra_config import HydraConfig
from hydra.plugins.launcher import Launcher
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli import console, ctrl_c
from mfcbf_jax.experiments.cli.failures import explain
from mfcbf_jax.experiments.cli.job import run_job
from mfcbf_jax.files import write_text

RECORD, OUTPUT = "job.json", "output.txt"
NOT_RUN = {"exit_code": 1, "error": "", "summary": {}, "ran": False}
_LOST = "The launcher lost this job."


def refuse_real_robot(cfg: DictConfig) -> None:
    if OmegaConf.select(cfg, "robot.kind") == "ur":
        raise InputError("-m does not move a real robot. Run robot=ur one job at a time.")


@dataclass(frozen=True)
class Task:
    """What a launcher calls for each job, perhaps on another machine. Job n works in `out`/n."""

    command: str
    files: list[Path]
    out: Path
    labels: list[str]
    unit = "Job"

    def __call__(self, cfg: DictConfig) -> None:
        number = HydraConfig.get().job.num
        folder = self.out / str(number)
        with (
            (folder / OUTPUT).open("w", buffering=1, encoding="utf-8", errors="backslashreplace") as output,
            redirect_stdout(output),
            redirect_stderr(output),
        ):
            try:
                refuse_real_robot(cfg)
                self.write(number, summary=self.run(number, cfg, folder))
            except Exception as error:
                ctrl_c.check()
                output.write(f"{failure_of(error)[1]}\n" if explain(error) else traceback.format_exc())
                self.write(number, *failure_of(error))
        status = "failed" if self.read(number)["exit_code"] else "done"
        console.say(f"{self.unit} {number} {status}: {self.labels[number]}", "dim")
        ctrl_c.check()

    def run(self, number: int, cfg: DictConfig, folder: Path) -> Any:
        return run_job(self.command, cfg, self.files, folder)

    def records(self, number: int) -> list[dict[str, Any]]:
        return [self.read(number)]

    def is_due(self, number: int) -> bool:
        return not self.finished(number) or self.read(number)["error"].startswith(_LOST)

    def clear(self, number: int) -> None:
        """Move a half-run job's folder aside, since a command refuses to write over its own files."""
        if (folder := self.out / str(number)).exists():
            names = (folder.with_name(f"{number}.interrupted{k or ''}") for k in count())
            folder.rename(next(name for name in names if not name.exists()))

    def write(self, number: int, exit_code: int = 0, error: str = "", summary: Any = None) -> None:
        record = {"exit_code": exit_code, "error": error, "summary": summary or {}}
        (self.out / str(number)).mkdir(parents=True, exist_ok=True)
        write_text(self.out / str(number) / RECORD, json.dumps(record, indent=2, default=_plain) + "\n")

    def finished(self, number: int) -> bool:
        return (self.out / str(number) / RECORD).exists()

    def read(self, number: int) -> dict[str, Any]:
        if not self.finished(number):
            return NOT_RUN
        return json.loads((self.out / str(number) / RECORD).read_text(encoding="utf-8"))


class Callbacks:
    """Passes each event to the user's `hydra.callbacks`, as Hydra's own class does, which is private."""

    def __init__(self, cfg: DictConfig) -> None:
        self.listeners = [instantiate(entry) for entry in (cfg.hydra.callbacks or {}).values()]

    def _tell(self, event: str, **details: Any) -> None:
        for listener in self.listeners[:: -1 if event.endswith("end") else 1]:
            try:
                getattr(listener, event)(**details)
            except Exception as error:
                console.warn(f"The callback {type(listener).__name__}.{event} raised {error!r}.")

    on_multirun_start = partialmethod(_tell, "on_multirun_start")
    on_multirun_end = partialmethod(_tell, "on_multirun_end")
    on_job_start = partialmethod(_tell, "on_job_start")
    on_job_end = partialmethod(_tell, "on_job_end")


@dataclass(frozen=True)
class Persistent:
    """A launcher that carries on when a job's process dies, where Hydra's own give up the sweep."""

    launcher: Launcher
    task: Task

    def launch(self, batch: Sequence[Sequence[str]], initial_job_idx: int) -> list:
        kind = type(self.launcher).__name__
        queued = kind in ("LocalLauncher", "SlurmLauncher")
        size = (os.cpu_count() or 1) if kind == "LocalLauncher" else len(batch)  # it would start all at once
        for first in range(0, len(batch), size):
            with _waiting_for_every_job() if queued else nullcontext():
                self._attempt(batch[first : first + size], initial_job_idx + first, retry=not queued)
        return []

    def _attempt(self, batch: Sequence[Sequence[str]], first: int, retry: bool) -> None:
        try:
            self.launcher.launch(batch, initial_job_idx=first)
        except Exception as error:
            ctrl_c.check()
            cause = f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
            for number, overrides in enumerate(batch, first):
                if self.task.finished(number):
                    continue
                # A dying worker takes its whole pool with it, so a job gets a second chance on its own.
                if retry and len(batch) > 1:
                    self.task.clear(number)
                    self._attempt([overrides], number, retry=False)
                else:
                    self.task.write(number, 1, f"{_LOST} {cause}")


def _waiting_for_every_job() -> AbstractContextManager:
    """Hydra's submitit launcher returns at the first lost job, while later ones still run."""
    import submitit

    submit = submitit.AutoExecutor.map_array

    def submit_and_wait(executor: submitit.AutoExecutor, *arguments: Any) -> list:
        jobs = submit(executor, *arguments)
        try:
            for job in jobs:
                job.wait()
        except KeyboardInterrupt:
            for job in jobs:
                job.cancel(check=False)
            raise
        return jobs

    return mock.patch.object(submitit.AutoExecutor, "map_array", submit_and_wait)


def failure_of(error: Exception) -> tuple[int, str]:
    return explain(error) or (1, f"{type(error).__name__}: {error}")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)

"""A large sweep of `simulate`.

Jobs that differ only in numbers make a batch, which a launcher runs as one.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.experiments.cli.job import entry_point, prepare_folder
from mfcbf_jax.experiments.cli.launch import NOT_RUN, Task, failure_of
from mfcbf_jax.experiments.cli.user_configs import scene_paths

SMALL = 24  # jobs: a sweep of no more runs them one by one, and keeps all their files
_SIZE = 256  # jobs in a batch
_WITH_FILES = 4  # jobs that are prepared at once, where each may have a mesh of its own, of tens of megabytes


def number_in(text: str) -> int | float | None:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None


def batched(settings: list[dict[str, str]], groups: set[str]) -> list[list[int]]:
    """The jobs of each batch. `groups` are the options that choose a config file."""
    alike: dict[tuple, list[int]] = {}
    for job, values in enumerate(settings):
        words = tuple(
            text if key in groups or number_in(text) is None else None for key, text in values.items()
        )
        alike.setdefault(words, []).append(job)
    return [jobs[at : at + _SIZE] for jobs in alike.values() for at in range(0, len(jobs), _SIZE)]


@dataclass(frozen=True)
class BatchTask(Task):
    """Batch n gets its first job's config from the launcher, and works in `out`/n."""

    changes: list[list[dict[str, int | float]]] = field(default_factory=list)  # of each job in each batch
    unit = "Batch"

    def run(self, number: int, cfg: DictConfig, folder: Path) -> Any:
        def configs(changes: list[dict[str, int | float]]) -> Any:
            for change in changes:
                for key, value in change.items():
                    OmegaConf.update(cfg, key, value, merge=False)
                yield cfg

        prepare_folder(self.command, cfg, self.files, folder)
        changes, many = self.changes[number], entry_point(self.command).many
        reread = scene_paths(cfg) and any(key.startswith("scenario.cell.") for key in changes[0])
        size = _WITH_FILES if reread else len(changes)
        return [
            dict(zip(("exit_code", "error"), failure_of(outcome), strict=True), summary={})
            if isinstance(outcome, Exception)
            else {"exit_code": 0, "error": "", **outcome}
            for at in range(0, len(changes), size)
            for outcome in many(configs(changes[at : at + size]), self.files)
        ]

    def records(self, number: int) -> list[dict[str, Any]]:
        whole = self.read(number)
        return whole["summary"] or [whole if self.finished(number) else NOT_RUN] * len(self.changes[number])

"""Reading the logs named on the command line."""

from dataclasses import fields
from pathlib import Path

from omegaconf import DictConfig

from mfcbf_jax.experiments.cli import console
from mfcbf_jax.logs import Log, read_log
from mfcbf_jax.logs.options import Options


def read(cfg: DictConfig, files: list[Path]) -> Log:
    """Read `files` with the options of conf/reading.yaml, and print what was understood."""
    log = read_log(files, **{option.name: cfg[option.name] for option in fields(Options)})
    for line in log.understood:
        console.say(line)
    for line in log.warnings:
        console.warn(line)
    return log

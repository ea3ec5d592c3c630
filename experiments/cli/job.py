"""One run of one command: its output folder, its record and its compilation cache."""

import os
import platform
from datetime import datetime
from importlib import import_module, metadata
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.files import cache_folder, write_json, write_text

PACKAGES = ("mfcbf-jax", "jax", "jaxlib", "numpy", "scipy", "flax", "optax", "hydra-core", "polars")
OPTIONAL_PACKAGES = ("jaxopt", "ur_rtde", "mujoco")


def entry_point(command: str) -> ModuleType:
    return import_module(f"mfcbf_jax.experiments.{command}")


def fresh_folder(command: str) -> Path:
    """Create and return outputs/COMMAND/TIME, a folder that no other run has."""
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in count(1):
        folder = Path("outputs", command, stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder


def run_job(command: str, cfg: DictConfig, files: list[Path], out: Path) -> dict[str, Any]:
    """Run the command into `out`, which must hold none of the files that it writes."""
    module = entry_point(command)
    if taken := [name for name in module.OUTPUTS if (out / name).exists()]:
        raise InputError(f"{out / taken[0]} already exists, and is left as it is. Choose another out=DIR.")
    prepare_folder(command, cfg, files, out)
    return module.main(cfg, files, out)


def prepare_folder(command: str, cfg: DictConfig, files: list[Path], out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    _record(command, cfg, files, out)
    _cache_compilations()


def _record(command: str, cfg: DictConfig, files: list[Path], out: Path) -> None:
    suffixes = ("" if run == 1 else f".{run}" for run in count(1))
    suffix = next(
        s for s in suffixes if not any((out / n).exists() for n in (f"config{s}.yaml", f"versions{s}.json"))
    )
    write_text(out / f"config{suffix}.yaml", OmegaConf.to_yaml(cfg, resolve=True))
    versions = {"python": platform.python_version()}
    for package in PACKAGES + OPTIONAL_PACKAGES:
        for found in metadata.distributions(name=package):
            versions[package] = found.version
    record = {"command": command, "files": [str(file) for file in files], "versions": versions}
    write_json(out / f"versions{suffix}.json", record)


def _cache_compilations() -> None:
    """Keep compiled code between runs, unless the user has set JAX's cache up or it cannot be written."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache_folder()) is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

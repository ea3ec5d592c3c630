"""A user's own YAML files, as options that Hydra can compose: a robot, a scenario, or a whole config."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli._scene_file import loaded
from mfcbf_jax.experiments.cli.yaml_limits import check_yaml

YAML = (".yaml", ".yml")
GROUPS = ("robot", "scenario", "design", "controller", "shield")
FOLDERS = "MFCBF_CONFIG_DIRS"  # the variable that tells a job, in whatever process, where factories may lie


def choice(group: str, given: str) -> str:
    """Make a user's YAML file an option of `group`, so that it can be overridden and swept like ours."""
    path = Path(given).expanduser()
    if path.suffix.lower() not in YAML:
        return given
    node, name = loaded(path, group), _name(path)
    if group == "scenario" and "robot" in node and "start" not in node:
        raise InputError(f"{given} is a whole config, not a scenario. To run it again: --config-name {given}")
    node.file = str(path.resolve()).replace("${", r"\${")
    if group != "scenario":
        defaults = {"kind": "loop", "name": name} if group == "robot" else {"name": path.stem}
        node = OmegaConf.merge(defaults, node)  # type: ignore[assignment]
    ConfigStore.instance().store(group=group, name=name, node=node)
    return name


def whole_config(path: Path, command: str, overridden: set[str]) -> tuple[list[str], list[Path]]:
    """A config's settings as overrides, but for the `overridden` groups; and the files of its saved run."""
    settings: Any = OmegaConf.to_container(loaded(path, "config"))
    store, name, chosen, files = ConfigStore.instance().store, _name(path), {}, []
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(
            path.with_name(path.name.replace("config", "versions")).with_suffix(".json").read_bytes()
        )
        ran, files = record["command"], [Path(file) for file in record["files"]]
        if ran != command:
            raise InputError(f"{path} is from `mfcbf {ran}`.") from None
    for entry in settings.pop("defaults", None) or ():
        for group, option in entry.items() if isinstance(entry, dict) else ():
            chosen[group.removeprefix("override ").lstrip("/")] = "null" if option is None else option
    for group in GROUPS:
        whole = isinstance(settings.get(group), dict) and {"kind", "name", "start", "_target_"} & set(
            settings[group]
        )
        if whole and group not in chosen:
            store(group=group, name=name, node=settings.pop(group))
            chosen[group] = name
    for unwanted in ("yes", True, "hydra"):  # Consent to move a robot is never taken from a file.
        settings.pop(unwanted, None)
    store(group="saved", name=name, node=settings, package="_global_")
    return [f"{group}={option}" for group, option in chosen.items() if group not in overridden] + [
        f"+saved={name}"
    ], files


def scene_folder(cfg: DictConfig) -> Path:
    """Where the scene's relative paths start. Hydra does not say which --config-dir a scene came from."""
    if file := cfg.scenario.get("file"):
        return Path(file).parent
    searched = (Path(x, "scenario") for x in os.environ.get(FOLDERS, "").split(os.pathsep) if x)
    return next((x for x in searched if all(os.path.isfile(x / path) for path in scene_paths(cfg))), Path())


def scene_paths(cfg: DictConfig) -> list[str]:
    """Of the files that the scene names, as it gives them. What is faulty is left to the parser."""
    if not OmegaConf.is_dict(scene := cfg.get("scenario")):
        return []
    cell, arm = scene.get("cell"), scene.get("arm")
    entries = cell.values() if OmegaConf.is_dict(cell) else cell if OmegaConf.is_list(cell) else ()
    paths = [entry.get("path") for entry in entries if OmegaConf.is_dict(entry)]
    paths += [arm.get(key) for key in ("urdf", "mjcf", "srdf") if OmegaConf.is_dict(arm)]
    return [os.path.expanduser(path) for path in paths if isinstance(path, str)]


def check_folder(folder: Path, groups: set[str]) -> None:
    for group in sorted({*GROUPS, *groups}):
        for path in (folder / group).glob("*.yaml") if re.fullmatch(r"[\w/]+", group) else ():
            with suppress(OSError, yaml.YAMLError):  # Hydra says so, if the file is used.
                check_yaml(path)


def without_code_from_scenario(
    compose: Callable[[list[str]], DictConfig], overrides: list[str]
) -> DictConfig:
    """`compose(overrides)`, unless the scenario brings a `_target_` or changes one.

    Hydra lets a file of any group write anywhere in the config, and a scenario may come from a stranger.
    """
    cfg, others = compose(overrides), [x for x in overrides if x.lstrip("+").partition("=")[0] != "scenario"]
    if others != overrides and (targets := _targets(OmegaConf.to_container(cfg))):
        others = [x for x in others if not x.lstrip("+~").startswith("scenario.")]
        if named := targets - _targets(OmegaConf.to_container(compose(others))):
            raise InputError(
                f"The scenario sets {min(named)[0]}. A scenario is data, and never names code: put a factory "
                "in a file of robot/, controller/ or shield/."
            )
    return cfg


def _targets(node: Any, path: str = "") -> set[tuple[str, str]]:
    entries = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return {
        found
        for key, value in entries
        for found in (
            {(f"{path}{key}", repr(value))} if key == "_target_" else _targets(value, f"{path}{key}.")
        )
    }


def _name(path: Path) -> str:
    digest = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:4]
    return re.sub(r"\W", "_", f"{path.stem}_{digest}", flags=re.ASCII)

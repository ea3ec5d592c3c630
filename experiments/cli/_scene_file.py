"""A user's YAML file, read without Hydra, which a control process must not load."""

import io
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli.yaml_limits import check_yaml


def loaded(path: Path, what: str) -> DictConfig:
    try:
        node = OmegaConf.load(io.StringIO(check_yaml(path).decode()))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the {what} {path}: {error}") from error
    if not isinstance(node, DictConfig):
        raise InputError(f"The {what} {path} must hold `key: value` lines.")
    return node


def scene_settings(path: Path) -> dict[str, Any]:
    """For `parse_scenario`, with the references written out."""
    try:
        config = OmegaConf.create({"scenario": loaded(path, "scene")})  # as references expect
        settings = OmegaConf.to_container(config.scenario, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot read the scene {path}: {error}") from error
    assert isinstance(settings, dict)
    return {str(key): value for key, value in settings.items()}

"""A scene file for an adapter, which has no Hydra config round it."""

from pathlib import Path

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli.user_configs import loaded
from mfcbf_jax.scenes.parser import parse_scenario
from mfcbf_jax.scenes.scenario import Scenario


def scenario_in(path: Path) -> Scenario:
    """The robot's workspace, which needs no goal or duration."""
    try:
        config = OmegaConf.create({"scenario": loaded(path, "scene")})  # as references expect
        settings = OmegaConf.to_container(config.scenario, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot read the scene {path}: {error}") from error
    assert isinstance(settings, dict)
    return parse_scenario({str(key): value for key, value in settings.items()}, path.parent, task=False)

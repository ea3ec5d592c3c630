"""The command line, sorted into files, the output folder and Hydra overrides."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import yaml
from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError

_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w./@]*=.*|~[A-Za-z_][\w./@]*(=.*)?", re.DOTALL)
_GROUPS_FROM_FILES = ("robot", "scenario")
_YAML = (".yaml", ".yml")


@dataclass
class Arguments:
    files: list[Path] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    out: Path | None = None
    sweep: bool = False
    show: str = ""  # the part of the config to print in place of running


def parse(words: list[str], yaml_is: str | None = None) -> Arguments:
    """A word that names an existing file is a file, whatever characters it has.

    A YAML file among them is the choice for the group `yaml_is`, if the command has one.
    """
    arguments, folders, remaining = Arguments(), [], iter(words)
    for word in remaining:
        key, _, value = word.partition("=")
        if word in ("-m", "--multirun"):
            arguments.sweep = True
        elif key in ("-c", "--cfg"):
            arguments.show = value or next(remaining, "")
            if arguments.show not in ("job", "hydra", "all"):
                raise InputError(f"{key} needs one of: job, hydra, all.")
        elif key in ("-cd", "--config-dir"):
            folder = os.path.expanduser(value or next(remaining, ""))
            if not os.path.isdir(folder):
                raise InputError(f"{key} needs a folder, and {folder!r} is none.")
            folders.append(quoted(f"file://{os.path.abspath(folder)}"))
        elif os.path.exists(word):
            arguments.files.append(Path(word))
        elif word.startswith("-"):
            raise InputError(f"Unknown flag {word}. Options are written key=value; --help lists them.")
        elif not _OVERRIDE.fullmatch(word):
            raise InputError(f"There is no file {word}.")
        elif key in ("hydra.run.dir", "hydra.sweep.dir"):
            raise InputError(f"The output folder is chosen with out=DIR, not {key}.")
        elif key == "out":
            if not value:
                raise InputError("out= needs the name of a folder.")
            arguments.out = Path(value).expanduser()
        elif key in _GROUPS_FROM_FILES:
            choices = [value] if os.path.isfile(value) else value.split(",")
            arguments.overrides.append(f"{key}={','.join(_choice(key, choice) for choice in choices)}")
        else:
            arguments.overrides.append(_readable(word))
    if folders:
        arguments.overrides.append(f"hydra.searchpath=[{','.join(folders)}]")
    if yaml_is:
        _choose_from_files(arguments, yaml_is)
    return arguments


def quoted(text: str) -> str:
    """An override's value that means exactly `text`."""
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def initialized() -> initialize_config_module:
    return initialize_config_module("mfcbf_jax.conf", job_name="mfcbf", version_base="1.3")


def composed(command: str, overrides: list[str]) -> DictConfig:
    with initialized():
        return compose(command, overrides)


def config_text(command: str, arguments: Arguments) -> str:
    """What --cfg prints."""
    with initialized():
        cfg = compose(command, arguments.overrides, return_hydra_config=True)
    keys = [str(key) for key in cfg if arguments.show in ("all", "hydra" if key == "hydra" else "job")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, keys)).rstrip()


def _readable(override: str) -> str:
    """Quote a value that Hydra's grammar rejects, such as a column named `speed (°/s)`."""
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException as error:
        key, _, value = override.partition("=")
        if value.startswith(("[", "{", "'", '"')):
            raise InputError(
                f"Cannot read {override}. Close each bracket and quote, and quote the names in a list: "
                f"\"{key}=['speed (a)','speed (b)']\"."
            ) from error
        return f"{key}={quoted(value)}"
    return override


def _choose_from_files(arguments: Arguments, group: str) -> None:
    given = [file for file in arguments.files if file.suffix.lower() in _YAML]
    chosen = [word for word in arguments.overrides if word.startswith(f"{group}=")]
    if given and (chosen or (len(given) > 1 and not arguments.sweep)):
        raise InputError(f"Give one {group}, not: {', '.join(map(str, [*given, *chosen]))}.")
    if given:
        arguments.files = [file for file in arguments.files if file not in given]
        arguments.overrides.insert(0, f"{group}={','.join(_choice(group, str(file)) for file in given)}")


def _choice(group: str, choice: str) -> str:
    """Make a user's YAML file an option of `group`, so that it can be overridden and swept like ours."""
    path = Path(choice).expanduser()
    if path.suffix.lower() not in _YAML:
        return choice
    try:
        node = OmegaConf.load(path)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the {group} {choice}: {error}") from error
    if not isinstance(node, DictConfig):
        raise InputError(f"The {group} {choice} must hold `key: value` lines.")
    digest = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:4]
    name = re.sub(r"\W", "_", f"{path.stem}_{digest}", flags=re.ASCII)
    node.file = str(path.resolve()).replace("${", r"\${")
    if group == "robot":
        node = OmegaConf.merge({"kind": "loop", "name": name}, node)
    ConfigStore.instance().store(group=group, name=name, node=node)
    return name

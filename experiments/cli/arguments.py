"""The command line, sorted into files, the output folder and Hydra overrides."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from itertools import accumulate
from pathlib import Path

from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from mfcbf_jax.errors import InputError
from mfcbf_jax.experiments.cli.failures import explain
from mfcbf_jax.experiments.cli.user_configs import (
    FOLDERS,
    GROUPS,
    YAML,
    check_folder,
    choice,
    whole_config,
    without_code_from_scenario,
)
from mfcbf_jax.experiments.cli.yaml_limits import MAX_DEPTH

_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w./@]*=.*|~[A-Za-z_][\w./@]*(=.*)?", re.DOTALL)
_GROUPS_FROM_FILES = ("robot", "scenario", "shield", "controller")
_LIKELY, _SURELY = 0.6, 0.8  # how alike two keys must be


@dataclass
class Arguments:
    files: list[Path] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    out: Path | None = None
    sweep: bool = False
    show: str = ""  # the part of the config to print in place of running


def parse(words: list[str], yaml_is: str | None = None, command: str = "") -> Arguments:
    """A word that names an existing file is a file, whatever characters it has.

    A YAML file among them is the choice for the group `yaml_is`, if the command has one.
    """
    arguments, folders, remaining, whole = Arguments(), [], iter(words), None
    for word in remaining:
        key, _, value = word.partition("=")
        if word in ("-m", "--multirun"):
            arguments.sweep = True
        elif key in ("-c", "--cfg"):
            arguments.show = value or next(remaining, "")
            if arguments.show not in ("job", "hydra", "all"):
                raise InputError(f"{key} needs one of: job, hydra, all.")
        elif key in ("-cn", "--config-name"):
            whole = os.path.expanduser(value or next(remaining, ""))
        elif key in ("-cd", "--config-dir", "-cp", "--config-path"):
            folder = os.path.expanduser(value or next(remaining, ""))
            if not os.path.isdir(folder):
                raise InputError(f"{key} needs a folder, and {folder!r} is none.")
            folders.append(Path(folder).absolute())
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
        elif (command, key) == ("run", "controller"):  # Hydra would look for a file of that group.
            arguments.overrides.append(_readable(f"controller_function={value}"))
        elif key.lstrip("+") in _GROUPS_FROM_FILES:
            key = key.lstrip("+")
            choices = [value] if os.path.isfile(value) else value.split(",")
            arguments.overrides.append(f"{key}={','.join(choice(key, one) for one in choices)}")
        else:
            arguments.overrides.append(_readable(word))
    if yaml_is:
        _choose_from_files(arguments, yaml_is)
    keys = {word.partition("=")[0].lstrip("+~") for word in arguments.overrides}
    if whole is not None:
        places = [folder / f"{whole}{suffix}" for folder in (*folders, Path()) for suffix in ("", ".yaml")]
        if (path := next((place for place in places if place.is_file()), None)) is None:
            raise InputError(f"There is no config {whole}. Name its file: --config-name RUN/config.yaml")
        overrides, files = whole_config(path, command, keys)
        arguments.overrides, arguments.files = overrides + arguments.overrides, arguments.files or files
    for k, word in enumerate(arguments.overrides):  # +key adds it, or sets it if it is there.
        key = word.partition("=")[0]
        if (
            re.fullmatch(r"\+[\w.]+", key)
            and key != "+saved"
            and not any((x / key[1:]).is_dir() for x in folders)
        ):
            arguments.overrides[k] = word[1:] if key[1:] in GROUPS else f"+{word}"
    for searched in folders:
        check_folder(searched, keys)
    os.environ[FOLDERS] = os.pathsep.join(map(str, folders))
    if folders:
        listed = ",".join(quoted(f"file://{searched}") for searched in folders)
        arguments.overrides.append(f"hydra.searchpath=[{listed}]")
    return arguments


def quoted(text: str) -> str:
    """An override's value that means exactly `text`."""
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def initialized() -> initialize_config_module:
    return initialize_config_module("mfcbf_jax.conf", job_name="mfcbf", version_base="1.3")


def composed(command: str, overrides: list[str]) -> DictConfig:
    with initialized(), explained_keys(command, overrides):
        cfg = without_code_from_scenario(partial(compose, command), overrides)
    for group, _, option in (word.partition("=") for word in overrides):
        if group in GROUPS and OmegaConf.is_dict(node := cfg.get(group)) and "_target_" in node:
            OmegaConf.update(node, "name", node.get("name") or option, force_add=True)
    return cfg


@contextmanager
def explained_keys(command: str, overrides: list[str]) -> Iterator[None]:
    """Say what to type in place of a key that the config lacks. Hydra must be initialised."""

    def nearest(key: str, cutoff: float) -> str | None:
        choices = [x.split(",")[0] for x in overrides if x.partition("=")[0] in GROUPS]
        folders = [x for x in overrides if x.startswith("hydra.searchpath")]
        known = list(_keys(OmegaConf.to_container(compose(command, choices + folders))))
        nested = [name for name in known if name.endswith(f".{key}")]
        return None if key in known else next(iter(nested or get_close_matches(key, known, 1, cutoff)), None)

    for key in (word.partition("=")[0].lstrip("+") for word in overrides if word.startswith("+")):
        if re.fullmatch(r"\w+", key) and key != "saved" and (meant := nearest(key, _SURELY)):
            raise InputError(f"{command} would not read +{key}. Did you mean {meant}?")
    try:
        yield
    except HydraException as error:
        if not (missing := re.match(r"Could not override '([^']+)'", str(error))):
            raise
        meant, (_, cause) = nearest(missing[1], _LIKELY), explain(error) or (0, "")
        adding = f"\nTo add it, type +{missing[1]}=…" * ("." in missing[1])
        raise InputError(cause + adding + f"\nDid you mean {meant}?" * bool(meant)) from error


def _keys(node: object, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield from (f"{prefix}{key}", *_keys(value, f"{prefix}{key}."))


def config_text(command: str, arguments: Arguments) -> str:
    """What --cfg prints."""
    with initialized():
        cfg = compose(command, arguments.overrides, return_hydra_config=True)
    keys = [str(key) for key in cfg if arguments.show in ("all", "hydra" if key == "hydra" else "job")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, keys)).rstrip()


def _readable(override: str) -> str:
    """Quote a value that Hydra's grammar rejects, such as a column named `speed (°/s)`."""
    if max(accumulate((x in "[{(") - (x in "]})") for x in override)) > MAX_DEPTH:
        raise InputError(f"{override[:40]}… is nested more than {MAX_DEPTH} deep, which is the limit.")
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
    given = [file for file in arguments.files if file.suffix.lower() in YAML]
    chosen = [word for word in arguments.overrides if word.startswith(f"{group}=")]
    if given and (chosen or (len(given) > 1 and not arguments.sweep)):
        raise InputError(f"Give one {group}, not: {', '.join(map(str, [*given, *chosen]))}.")
    if given:
        arguments.files = [file for file in arguments.files if file not in given]
        arguments.overrides.insert(0, f"{group}={','.join(choice(group, str(file)) for file in given)}")

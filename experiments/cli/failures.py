"""Errors as the user sees them."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from pydantic import ValidationError

from mfcbf_jax.errors import InputError, MfcbfError


def explain(error: Exception) -> tuple[int, str] | None:
    """The exit code and the message for a failure that the user can act on; None for a bug of ours."""
    if isinstance(error, MfcbfError):
        return error.exit_code, str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        cause = re.split(r"\n(?:Config search path|To append|\s+full_key|See https)", str(error))[0]
        return InputError.exit_code, f"{cause.strip()}\n--help after the command lists its options."
    if isinstance(error, ValidationError):
        faults = (
            f"{'.'.join(map(str, x['loc']))} is {x['input']!r:.40} ({x['msg'].lower()})"
            for x in error.errors()
        )
        return (
            InputError.exit_code,
            f"These options and files give no usable {error.title.lower()}: {'; '.join(faults)}.",
        )
    if isinstance(error, yaml.YAMLError):
        return InputError.exit_code, f"A config file is not YAML: {error}"
    if isinstance(error, OSError):
        return InputError.exit_code, f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return None


def with_suggestion(message: str, typed: Sequence[str]) -> str:
    """Where a message names a typed word beside the choices, add the choice that was probably meant."""
    words, given = (set(re.findall(r"[A-Za-z]\w{2,}", text)) for text in (message, " ".join(typed)))
    for last in (
        (word for word in typed if "=" in word or word is typed[0]) if "you mean" not in message else ()
    ):
        for slip in sorted(set(re.findall(r"[A-Za-z]\w{2,}", last)) & words):
            listing = re.search(rf"(?:not|no|find|only)\b[^.:]{{0,24}}\b{slip}\b", message)
            others = [word for word in words - given if word.lower().rstrip("s") != slip.lower().rstrip("s")]
            if listing and (meant := get_close_matches(slip, others, 1, 0.72)):
                return f"{message}\nDid you mean {meant[0]}?"
    return message

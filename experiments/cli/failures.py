"""Errors as the user sees them."""

import re

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from mfcbf_jax.errors import InputError, MfcbfError


def explain(error: Exception) -> tuple[int, str] | None:
    """The exit code and the message for a failure that the user can act on; None for a bug of ours."""
    if isinstance(error, MfcbfError):
        return error.exit_code, str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        cause = re.split(r"\n(?:Config search path|To append|\s+full_key|See https)", str(error))[0]
        return InputError.exit_code, f"{cause.strip()}\n--help after the command lists its options."
    if isinstance(error, OSError):
        return InputError.exit_code, f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return None

"""Digests of what compiled code depends on, which are the same in every process."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from mfcbf_jax.runtime import _IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
# The lines of /proc/cpuinfo that say which instructions there are, on x86, ARM, POWER and RISC-V.
_PROCESSOR = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part", "cpu", "isa")


class Opaque(Exception):
    """The value may stand for something else in another process."""


def digest(value: Any) -> str:
    """Of numbers, text, arrays, pytree structures, this package's dataclasses, and tuples of those."""
    whole = hashlib.sha256()
    for part in _parts(value):
        whole.update(len(part).to_bytes(8) + part)
    return whole.hexdigest()


def is_ours(code: Any) -> bool:
    """Whether a function or class is of this package's library, whose source `source_digest` covers."""
    module = sys.modules.get(getattr(code, "__module__", ""))
    return Path(getattr(module, "__file__", None) or "").is_relative_to(_PACKAGE)


def _parts(value: Any) -> Iterator[bytes]:
    yield type(value).__qualname__.encode()
    if value is None or isinstance(value, bool | int | float | str | bytes | Enum | np.dtype):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, tuple | list):
        yield str(len(value)).encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _parts((value.node_data(), value.children()))
    elif any(value is plain for plain in (tuple, list, dict, type(None))):
        yield value.__name__.encode()
    elif isinstance(value, type | FunctionType) and is_ours(value) and "<" not in value.__qualname__:
        yield f"{value.__module__}.{value.__qualname__}".encode()  # no closure, and no lambda
    elif dataclasses.is_dataclass(value) and is_ours(type(value)):
        yield from _parts((type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]))
    else:
        raise Opaque(type(value))


def source_digest() -> str:
    """Of the package's code. Raises `Opaque` if what is on the disk may not be what this process runs."""
    try:
        files = sorted(_PACKAGE.rglob("*.py"))
        texts = [(file.relative_to(_PACKAGE).as_posix(), file.read_bytes()) for file in files]
        if files and max(file.stat().st_ctime for file in files) < _IMPORTED_AT:
            return digest(texts)
    except OSError:
        pass
    raise Opaque("the source")


def toolchain() -> tuple[Any, ...]:
    """The versions, settings and processor under which one program becomes one piece of machine code."""
    settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)]
    return sys.version, versions, os.environ.get("XLA_FLAGS", ""), sorted(settings.items()), _processor()


@cache
def _processor() -> list[str]:
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := {line for line in lines if line.partition(":")[0].strip() in _PROCESSOR}:
            return [platform.machine(), *sorted(found)]
    return [platform.machine(), platform.processor(), platform.node()]  # then it serves this computer alone

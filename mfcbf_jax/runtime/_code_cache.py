"""Compiled code, kept between runs in the user's cache.

JAX's own cache is a global setting, and finds a program only after tracing it, which takes seconds.
Here an entry is found by what the program is made from, or failing that by the traced program.
"""

import hashlib
import math
import os
import pickle
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from mfcbf_jax.files import atomic_path, cache_folder, is_own
from mfcbf_jax.runtime._fingerprint import Opaque, digest, source_digest, toolchain

_MOST_BYTES = 256 << 20  # beyond this, the entries that were used longest ago are removed
_CHECKSUM = hashlib.sha256().digest_size


def load_or_compile(
    lower: Callable[[], Lowered], arguments: tuple, options: dict[str, Any], identity: Any
) -> Compiled:
    """`lower().compile(options)`, from the cache if a sound entry is there.

    Args:
        lower: Traces the program, whose text must hold all of its constants.
        arguments: Arrays on the one device that the program runs on.
        options: The compiler's.
        identity: With the package's source, it settles the program, so that tracing can be skipped. Or None.
    """
    if (folder := cache_folder("compiled")) is None:
        return lower().compile(options)
    tools, entries = (toolchain(), options), []
    if identity is not None:
        with suppress(Opaque):
            entries.append(folder / digest((tools, source_digest(), identity)))
    if entries and (compiled := _load(_read(entries[0]), arguments)):
        return compiled
    lowered = lower()
    program = lowered.as_text()
    if "callback" in program:  # The text does not hold the Python function that is called.
        return lowered.compile(options)
    by_program = folder / digest((tools, program))
    code = _read(by_program)
    if (compiled := _load(code, arguments)) is None:
        compiled = _compile_afresh(lowered, options)
        code = _serialized(compiled, arguments)
        entries.append(by_program)
    if code and entries:
        with suppress(OSError):
            for entry in entries:
                _write(entry, code)
            _trim(folder)
    return compiled


def _compile_afresh(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Keep the program out of JAX's own cache, if that is on: what comes from there cannot be stored."""
    with ExitStack() as settings:
        with suppress(ImportError):
            from jax._src.config import persistent_cache_min_compile_time_secs

            settings.enter_context(persistent_cache_min_compile_time_secs(math.inf))
        return lowered.compile(options)


def _checksum(entry: Path, code: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + code).digest()


def _read(entry: Path) -> bytes:
    """Nothing, unless this user wrote the entry, under this name, and all of it is there."""
    with suppress(OSError), entry.open("rb") as file:
        checksum, code = file.read(_CHECKSUM), file.read()
        if is_own(os.fstat(file.fileno())) and checksum == _checksum(entry, code):
            with suppress(OSError):
                os.utime(entry)
            return code
    return b""


def _write(entry: Path, code: bytes) -> None:
    with atomic_path(entry) as scratch:
        scratch.write_bytes(_checksum(entry, code) + code)


def _trim(folder: Path) -> None:
    size, found = 0, {entry: entry.stat() for entry in folder.iterdir()}
    for entry in sorted(found, key=lambda entry: -found[entry].st_mtime):
        if (size := size + found[entry].st_size) > _MOST_BYTES:
            entry.unlink(missing_ok=True)


def _serialized(compiled: Compiled, arguments: tuple) -> bytes:
    """Nothing, unless it loads and runs again: JAX cannot store every program, and does not always say so."""
    with suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        code = pickle.dumps(serialize(compiled))
        if again := _load(code, arguments):
            jax.block_until_ready(again(*arguments))
            return code
    return b""


def _load(code: bytes, arguments: tuple) -> Compiled | None:
    with suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        (device,) = arguments[0].devices()
        serialized, inputs, outputs = pickle.loads(code)
        return deserialize_and_load(serialized, inputs, outputs, device.client, [device])
    return None

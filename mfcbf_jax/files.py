"""Writing files so that a reader sees all of one or none of it, and the folder for what is cached."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: str | Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def cache_folder(*below: str) -> Path | None:
    """~/.cache/mfcbf-jax, or a folder below it, which only this user can enter.

    None if there can be no such folder, or if MFCBF_NO_CACHE is set.
    """
    if os.environ.get("MFCBF_NO_CACHE", "") not in ("", "0"):
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        for name in ("mfcbf-jax", *below):
            folder /= name
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            if not is_own(found := folder.stat()):
                return None
            if found.st_mode & 0o077:
                folder.chmod(found.st_mode & 0o700)
    except (OSError, RuntimeError):
        return None
    return folder


def is_own(found: os.stat_result) -> bool:
    """Whether a file belongs to this user. Windows does not say, and keeps each profile private."""
    return not hasattr(os, "geteuid") or found.st_uid == os.geteuid()

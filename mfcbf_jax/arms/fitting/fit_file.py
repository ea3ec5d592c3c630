"""An arm's fitted shapes as JSON: in the user's cache, and for the built-in models."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mfcbf_jax.arms.arm import Arm, LinkCapsule
from mfcbf_jax.files import cache_folder, write_text

_VERSION = 3  # of the fit: raise it when the fit changes
_CAPSULES = ("capsules", "pieces", "finger_pieces")
_FIELDS = (*_CAPSULES, "apart", "watched", "left_out", "notices", "surfaces")


def shapes_text(arm: Arm) -> str:
    return json.dumps({name: getattr(arm, name) for name in _FIELDS}, separators=(",", ":"))


def with_shapes(arm: Arm, text: str) -> Arm:
    fields = {"finger_pieces": [], **json.loads(text)}  # The built-in arms have none.
    stored = {name: _tuples(fields[name]) for name in _FIELDS}
    stored |= {name: tuple(LinkCapsule(*part) for part in stored[name]) for name in _CAPSULES}
    return replace(arm, **stored)


def cached_fit(arm: Arm, key: str, fit: Callable[[], Arm]) -> Arm:
    if (folder := cache_folder("arms")) is None:
        return with_shapes(arm, shapes_text(fit()))
    path = folder / f"{_VERSION}-{key}.json"
    with suppress(OSError, ValueError, TypeError, KeyError):
        return with_shapes(arm, path.read_text("utf-8"))
    text = shapes_text(fit())
    with suppress(OSError):  # without a cache, the next load fits again
        write_text(path, text)
    return with_shapes(arm, text)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value

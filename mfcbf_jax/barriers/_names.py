"""The user's names for shapes and barriers. They only label messages, so compiled code never sees them."""

from collections.abc import Sequence
from dataclasses import fields
from typing import TypeVar

import jax

from mfcbf_jax.errors import InputError

Name = str | Sequence[str] | None
Names = tuple[str, ...]
_Class = TypeVar("_Class", bound=type)


def named_pytree(cls: _Class) -> _Class:
    """`register_dataclass`, less the field `names`: renaming or reordering then compiles nothing."""
    static = [field.name for field in fields(cls) if field.metadata.get("static")]
    data = [field.name for field in fields(cls) if field.name not in (*static, "names")]
    return jax.tree_util.register_dataclass(cls, data, static, drop_fields=["names"])


def as_names(name: Name, count: int | None = None) -> Names:
    """One name for all, or one for each of `count`."""
    if name is None or isinstance(name, str):
        return (name,) if name else ()
    names: tuple = tuple(name) if hasattr(name, "__iter__") else (name,)
    if not all(isinstance(each, str) for each in names):
        raise InputError(f"name must be text, or a list of texts, not {name!r}")
    if count is not None and len(names) not in (1, count):
        raise InputError(f"name must be one text or {count}, not {len(names)}")
    return names


def each_name(names: Names, count: int, kind: str) -> list[str]:
    """A name for each of `count`: its own, or else the shared name or the `kind`, with its number."""
    if len(names) == count:
        return list(names)
    stem = names[0] if len(names) == 1 else kind
    return [stem] if count == 1 else [f"{stem} {number}" for number in range(count)]

"""Limits on a user's YAML, checked before anything builds a tree from it."""

import re
from collections import Counter
from pathlib import Path

import yaml

from mfcbf_jax.errors import InputError

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 2_000_000, 40, 60_000  # about 5,000 obstacles
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def check_yaml(path: Path) -> bytes:
    """The file's text, with plain spaces. Aliases and ${references} count with all that they stand for."""

    def refusal(what: str) -> InputError:
        return InputError(f"{path} {what}, which is the limit.")

    with path.open("rb") as file:
        if len(text := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise refusal(f"is larger than {MAX_BYTES // 10**6} MB")
    for space in "\u00a0\u2007\u202f":  # non-breaking, as pasted from a page; YAML takes them for letters
        text = text.replace(space.encode(), b" ")
    # For each open collection: its anchor, the count at its start, and the key that it is the value of.
    opened: list[tuple[str | None, int, str]] = []
    anchors: dict[str | None, tuple[int, int]] = {}
    named: dict[str, int] = {}
    references: dict[str, Counter] = {}
    count, deepest, last = 0, 0, ""
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count, last))
            count, deepest = count + 1, max(deepest, len(opened))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, key = opened.pop()
            anchors[anchor], named[key] = (
                (count - before, deepest - len(opened)),
                max(named.get(key, 0), count - before),
            )
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, *_ in opened):
                raise InputError(f"{path}: the alias {event.anchor} is inside itself.")
            size, depth = anchors.get(event.anchor, (1, 0))
            count, deepest = count + size, max(deepest, len(opened) + depth * (size > len(opened) + depth))
        elif isinstance(event, yaml.ScalarEvent):
            count, targets = count + 1, re.findall(r"\$\{[^${}]*?(\w+)\]?\s*\}", event.value)
            for key in {last, *(key for *_, key in opened)} if targets else ():
                references.setdefault(key, Counter()).update(targets)
            last, deepest = last if targets else event.value, max(deepest, event.value.count("${") // 10)
        if deepest > MAX_DEPTH:
            raise refusal(f"is nested more than {MAX_DEPTH} deep")
        if count > MAX_VALUES:
            raise refusal(f"holds more than {MAX_VALUES:,} values once its aliases are written out")
    sizes = dict.fromkeys(references, 0)
    for _ in range(min(len(references), MAX_DEPTH)):
        sizes = {
            key: sum(
                times * (named.get(name, 1) + sizes.get(name, 0))
                for name, times in own.items()
                if name != key
            )
            for key, own in references.items()
        }
        if max(sizes.values()) > MAX_VALUES:
            raise refusal(f"holds more than {MAX_VALUES:,} values once its references are written out")
    return text

"""A child that the user's program forks must not hold our pipes open, as their far ends wait on them."""

import contextlib
import os
from collections.abc import Callable
from weakref import WeakKeyDictionary

_OPEN: WeakKeyDictionary[object, Callable[[], int]] = WeakKeyDictionary()


def close_in_children(owner: object, descriptor: Callable[[], int]) -> None:
    _OPEN[owner] = descriptor


def forget(owner: object) -> None:
    _OPEN.pop(owner, None)


def _let_go() -> None:
    """The numbers stay taken, so that the child's copies of their owners can close them harmlessly."""
    for descriptor in list(_OPEN.values()):
        with contextlib.suppress(OSError), open(os.devnull, "r+b") as nothing:
            os.dup2(nothing.fileno(), descriptor(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)

"""A framework that hosts the guard: whether it is installed, and the loop that it runs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mfcbf_jax.errors import InputError


@contextmanager
def needs(package: str, advice: str) -> Iterator[None]:
    """Turn a failure to find `package` into one line that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] not in package.split():
            raise
        line = f"{error.name} is not installed: {advice}"
        # `python -m` imports an adapter's package before its __main__ could catch anything.
        if sys.argv[0] == "-m" and any(word.startswith(f"{__package__}.") for word in sys.orig_argv):
            print(line, file=sys.stderr)
            raise SystemExit(InputError.exit_code) from None
        raise ModuleNotFoundError(line, name=error.name) from None


class HostedLoop(NamedTuple):
    """What `robot.coverage` asks of a `Robot`, for one that a framework drives."""

    joints: int
    period: float
    command: str
    remedy: str
    simulated: bool = False
    acceleration: float | None = None
    speed_scaling: float | None = None

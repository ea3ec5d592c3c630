"""A framework that hosts the guard: whether it is installed, and the loop that it runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


@contextmanager
def needs(package: str, advice: str) -> Iterator[None]:
    """Turn a failure to find `package` into one line that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] not in package.split():
            raise
        raise ModuleNotFoundError(f"{error.name} is not installed: {advice}", name=error.name) from None


class HostedLoop(NamedTuple):
    """What `robot.coverage` asks of a `Robot`, for one that a framework drives."""

    joints: int
    period: float
    command: str
    remedy: str
    simulated: bool = False
    acceleration: float | None = None
    speed_scaling: float | None = None

"""What became of a wanted command."""

from enum import IntEnum


class Status(IntEnum):
    PASSED = 0
    """The desired command satisfies every constraint and is returned unchanged."""
    FILTERED = 1
    """The nearest command that satisfies every constraint is returned."""
    INFEASIBLE = 2
    """No such command was found. The least-violating one within the speed limits is returned.

    From the guard: an obstacle has jumped into the stopping path, or is too fast to give way to.
    """
    INVALID = 3
    """An input or a barrier was NaN, infinite or out of range. The filter returns zero; the guard brakes."""
    LATE = 4
    """The guard's last command stood for longer than `hold`. It brakes to rest, and then goes on."""
    OFF_TRACK = 5
    """The robot has left the guard's error bound. The guard brakes, and stays at rest until it is reset."""
    STALE = 6
    """The guard's clock or reading has stood still for longer than `hold`, or a camera's frame is too old.

    The guard brakes to rest, and the filter returns zero.
    """

    def __str__(self) -> str:
        return self.name

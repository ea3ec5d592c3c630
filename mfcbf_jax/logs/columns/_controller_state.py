"""What a ROS trajectory controller commands. Its reference holds velocities whatever it sends."""

from dataclasses import replace

from mfcbf_jax.logs.columns.lookup import Column
from mfcbf_jax.logs.units import words

_PLANS = ("reference", "desired")


def _field(column: Column) -> tuple[str, str, str]:
    """The controller, the trajectory point and its array: `arm state`, `output`, `positions`."""
    *topic, point, array = ["", "", *words(column.meaning.family)]
    return " ".join(topic), point, array


def _outputs(columns: list[Column]) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for topic, point, array in (_field(column) for column in columns if "/" in column.meaning.family):
        if point == "output" and array in ("positions", "velocities", "effort"):
            found.setdefault(topic, set()).add(array)
    return found


def by_output(columns: list[Column]) -> list[Column]:
    """The columns, with the velocities of a controller that commands no velocities marked as minor.

    Beside positions, a velocity output is only feed-forward. An effort output tracks the reference position.
    """
    servoing = {
        topic for topic, arrays in _outputs(columns).items() if "positions" in arrays or arrays == {"effort"}
    }
    return [
        replace(c, meaning=replace(c.meaning, minor=_field(c)[0] in servoing))
        if c.meaning.role == "command" and "/" in c.meaning.family
        else c
        for c in columns
    ]


def output_doubt(command: Column) -> str | None:
    """For a controller's planned or fed-forward velocities that are read as the command."""
    _, point, array = _field(command)
    if array != "velocities" or "/" not in command.meaning.family:
        return None
    if command.meaning.minor:
        return (
            "This trajectory controller commands no velocities by themselves, so a certificate of its "
            "velocities does not describe the robot. Give command=position."
        )
    if point in _PLANS:
        return (
            "The trajectory controller's planned velocities are taken for its command, as its output is not "
            "read. If it commands positions, as UR's does by default, give command=position."
        )
    return None

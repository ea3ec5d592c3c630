"""The reader's options, checked once."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from mfcbf_jax.errors import InputError
from mfcbf_jax.logs.log import CommandOrigin
from mfcbf_jax.logs.units import position_option, speed_option, time_option


@dataclass
class Options:
    """As read_log describes them."""

    columns: Any = field(default_factory=dict)
    units: Any = field(default_factory=dict)
    topics: Any = field(default_factory=dict)
    sheet: str | None = None
    join: bool = False
    joints: Any = None
    start: float | None = None
    end: float | None = None
    rate_hz: float | None = None
    command_offset: float | None = None
    max_gap: float | None = None
    glitches: str = "drop"
    origin: CommandOrigin | None = None
    command: str | None = None

    def __post_init__(self) -> None:
        columns = _given("columns", self.columns, ("time", "command", "velocity", "position", "trial"))
        self.columns = {role: _items(f"columns.{role}", choice) for role, choice in columns.items()}
        units = _given("units", self.units, ("time", "command", "velocity", "position"))
        self.units = {role: self._unit(role, unit) for role, unit in units.items()}
        topics = _given("topics", self.topics, ("command", "velocity", "position"))
        self.topics = {role: "/" + str(topic).strip("/") for role, topic in topics.items()}
        self.sheet = None if self.sheet is None else str(self.sheet)
        self.joints = None if self.joints is None else _items("joints", self.joints)
        for name, positive in (
            ("start", 0),
            ("end", 0),
            ("command_offset", 0),
            ("rate_hz", 1),
            ("max_gap", 1),
        ):
            value = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
            finite = name in ("end", "max_gap") or (number and math.isfinite(value))
            if value is not None and not (number and finite and (value > 0 or not positive)):
                raise InputError(f"{name} must be a {'positive ' * positive}number, not {value}.")
        if self.end is not None and self.end <= (self.start or 0):
            raise InputError(f"end={self.end} must be later than start={self.start or 0}.")
        for name, choices in (
            ("join", (True, False)),
            ("glitches", ("drop", "keep")),
            ("origin", ("own", "controller", "unknown", None)),
            ("command", ("velocity", "position", None)),
        ):
            if getattr(self, name) not in choices:
                allowed = " or ".join(str(choice).lower() for choice in choices if choice is not None)
                raise InputError(f"{name} must be {allowed}, not {getattr(self, name)}.")

    def _unit(self, role: str, unit: Any) -> Any:
        if role == "position" or (role == "command" and self.command == "position"):
            return position_option(f"units.{role}", unit)
        return time_option(unit) if role == "time" else speed_option(f"units.{role}", unit)

    def paths(self) -> list[str]:
        """The columns that were named with their ROS topic."""
        return [item for items in self.columns.values() for item in items if str(item).startswith("/")]

    def open_choice(self) -> bool:
        """Whether a topic is left for the reader to find."""
        command, velocity, position = (
            role in self.topics or str(self.columns.get(role, [""])[0]).startswith("/")
            for role in ("command", "velocity", "position")
        )
        return not (command and (velocity or position))


def _given(name: str, group: object, keys: tuple[str, ...]) -> dict[str, Any]:
    if group is None:
        return {}
    if not isinstance(group, Mapping) or not set(group) <= set(keys):
        raise InputError(f"{name} has the parts {', '.join(f'{name}.{key}' for key in keys)}; not {group}.")
    return {key: value for key, value in group.items() if value is not None}


def _items(name: str, choice: Any) -> list[int | str]:
    if isinstance(choice, slice):
        choice = (
            f"{choice.start or 0}:{'' if choice.stop is None else choice.stop}" if not choice.step else None
        )
    items = list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
    if not items or any(isinstance(item, bool) or not isinstance(item, Integral | str) for item in items):
        raise InputError(f"{name} must be numbers from 0 or names, such as 3 or [3,5], not {choice}.")
    return [item if isinstance(item, str) else int(item) for item in items]

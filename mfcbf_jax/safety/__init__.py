"""Barriers, the filter and the guard."""

from mfcbf_jax.safety import guard
from mfcbf_jax.safety.barriers import (
    Barrier,
    barrier_values,
    custom_barrier,
    half_space,
    joint_limits,
    sphere,
)
from mfcbf_jax.safety.command import FilterInfo, Status, filter_command
from mfcbf_jax.safety.compiled import SafetyFilter, make_filter

__all__ = [
    "Barrier",
    "FilterInfo",
    "SafetyFilter",
    "Status",
    "barrier_values",
    "custom_barrier",
    "filter_command",
    "guard",
    "half_space",
    "joint_limits",
    "make_filter",
    "sphere",
]

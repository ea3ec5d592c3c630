"""Barriers and the filter."""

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
    "half_space",
    "joint_limits",
    "make_filter",
    "sphere",
]

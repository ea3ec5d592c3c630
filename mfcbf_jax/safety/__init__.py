"""A released home of the barriers, the filter and the guard. New code imports them from `mfcbf_jax`."""

from mfcbf_jax import guard
from mfcbf_jax.barriers.joint_space import (
    Barrier,
    barrier_values,
    custom_barrier,
    half_space,
    joint_limits,
    sphere,
)
from mfcbf_jax.cbf.command import FilterInfo, Status, filter_command
from mfcbf_jax.cbf.compiled import SafetyFilter, make_filter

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

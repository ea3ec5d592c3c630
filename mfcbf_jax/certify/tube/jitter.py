"""A command that jitters keeps the tube's budget full, so that a tube fitted to it says little of a step."""

import numpy as np

from mfcbf_jax.certify.certificate import Response
from mfcbf_jax.guard.response import response_lag, step_error
from mfcbf_jax.logs.log import Log
from mfcbf_jax.logs.trajectories import changes

_WASTED = 0.2  # of the command's changes: if more of them cancel within a few ticks, it jitters
_FEW = 8  # ticks
_LAGS = 10  # for which the step error is followed


def jitters(log: Log) -> bool:
    change = changes(log)
    blocks = change[: len(change) // _FEW * _FEW].reshape(-1, _FEW, change.shape[1])
    return bool(np.abs(blocks.sum(1)).sum() < (1 - _WASTED) * np.abs(blocks).sum())


def step_alpha(response: Response, period: float) -> float:
    """The largest α with α·(1 + μ∫|E|·exp(μt) dt) ≤ μ for some μ: what the proof asks of the step error E."""
    lag = response_lag(response, period)
    sizes = np.abs(step_error(response, period, round(_LAGS * lag / period))).sum(2)
    rates = np.geomspace(0.05, 3, 200)[:, None] / lag
    areas = np.exp(rates * period * np.arange(1, len(sizes) + 1)) @ sizes * period
    return float((rates / (1 + rates * areas)).min(1).max())

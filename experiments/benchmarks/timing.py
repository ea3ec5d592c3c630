"""What the sections of `mfcbf bench` share."""

import gc
from collections.abc import Callable, Mapping
from time import perf_counter
from typing import NamedTuple

import numpy as np

# Contenders take turns this many calls at a time, so that a busy spell on the machine hits them all.
_TURN = 50


class Timing(NamedTuple):
    """One row of the table. The first contender of each case is the one that the others are compared with."""

    case: str
    contender: str
    seconds: np.ndarray  # one entry for each repetition
    note: str = ""


def interleave(
    case: str, contenders: Mapping[str, Callable[[int], object]], calls: int, turn: int = _TURN
) -> list[Timing]:
    """Time `contender(i)` for each i below `calls`, `turn` at a time, after a warm-up."""
    seconds = {name: np.empty(calls) for name in contenders}
    for contender in contenders.values():
        for index in range(min(calls, turn)):
            contender(index)
    gc.collect()
    for first in range(0, calls, turn):
        for name, contender in contenders.items():
            for index in range(first, min(first + turn, calls)):
                began = perf_counter()
                contender(index)
                seconds[name][index] = perf_counter() - began
    return [Timing(case, name, times) for name, times in seconds.items()]

"""Single samples that no motion explains."""

import numpy as np
from jaxtyping import Bool, Float, Int


def find_glitches(
    command: Float[np.ndarray, "rows joints"],
    velocity: Float[np.ndarray, "rows joints"],
    segment: Int[np.ndarray, " rows"],
) -> list[tuple[int, str, int]]:
    """(row, "command" or "velocity", column) of each sample that jumps away alone and straight back.

    The jump must be five times any other change nearby and fifteen times the usual one. In the velocity it
    must pass a quarter of the top commanded speed; in the command, which may well pulse, twice that speed.
    """
    if len(segment) < 10:
        return []
    peak = max(float(np.minimum(np.abs(u[1:]), np.abs(u[:-1])).max()) for u in command.T)
    if peak == 0:
        return []
    found = []
    for j in range(command.shape[1]):
        found += [(int(k), "command", j) for k in _spikes(command[:, j], segment, 2 * peak, 5 * peak)]
        pulses = _spikes(command[:, j], segment, peak / 4, np.inf)
        for k in _spikes(velocity[:, j], segment, peak / 4, 5 * peak):
            answers_pulse = np.searchsorted(pulses, k, "right") > np.searchsorted(pulses, k - 50)
            if not answers_pulse:
                found.append((int(k), "velocity", j))
    return sorted(found)


def _spikes(x: np.ndarray, segment: np.ndarray, least: float, least_at_ends: float) -> np.ndarray:
    change = np.abs(np.diff(x))
    big = change > max(least, 15 * float(np.median(change[:: 1 + len(x) // 100_000])))
    k = np.flatnonzero(np.append(big, False) | np.append(False, big))

    def neighbour(step: int) -> tuple[np.ndarray, Bool[np.ndarray, " k"]]:
        at = np.clip(k + step, 0, len(x) - 1)
        return x[at], (at == k + step) & (segment[at] == segment[k])

    (before, has_before), (after, has_after) = neighbour(-1), neighbour(1)
    (earlier, has_earlier), (later, has_later) = neighbour(-2), neighbour(2)
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    around = np.max(
        [np.abs(after - before), has_earlier * np.abs(before - earlier), has_later * np.abs(later - after)],
        axis=0,
    )
    jump = np.minimum(np.abs(x[k] - before), np.abs(x[k] - after))
    inside = has_before & has_after
    enough = np.where(inside, jump > least, (has_before | has_after) & (np.abs(x[k]) > least_at_ends))
    return k[enough & (jump > 5 * around)]

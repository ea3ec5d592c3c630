"""Which of an arm's capsules are kept from the obstacles and from each other, and why the rest are not."""

from functools import lru_cache
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mfcbf_jax.arms._poses import frames_at, travel_of
from mfcbf_jax.arms.arm import PIECES, Arm
from mfcbf_jax.arms.collision.approach import between_segments
from mfcbf_jax.errors import InputError

_POSES, _NEARLY_ALL = 300, 0.98
_AT_HOME = 0.01  # metres: at the zero pose, every pair this near is in the narrow phase
_SPARE = 2  # pairs in the narrow phase, beyond those whose capsules overlap in a free pose

Pairs = tuple[tuple[int, int], ...]


class Coverage(NamedTuple):
    """What a clearance guards, by name. Printed, it is a report."""

    guarded: tuple[str, ...]  # against the obstacles
    pairs: tuple[tuple[str, str], ...]  # against each other
    unguarded: dict[str, str]  # each with the reason
    unguarded_pairs: dict[tuple[str, str], str]
    notices: tuple[str, ...]

    def __str__(self) -> str:
        reasons: dict[str, list[str]] = {}
        for (one, other), why in self.unguarded_pairs.items():
            reasons.setdefault(why, []).append(f"{one} and {other}")
        lines = [
            f"Kept from the obstacles: {', '.join(self.guarded) or 'nothing'}.",
            *(f"Not kept from the obstacles, as {why}: {name}." for name, why in self.unguarded.items()),
            f"Kept apart: {'; '.join(' and '.join(pair) for pair in self.pairs) or 'nothing'}.",
            *(f"Not kept apart, as {why}: {'; '.join(pairs)}." for why, pairs in reasons.items()),
        ]
        return "\n".join([*lines, *self.notices])


def coverage_of(arm: Arm, checked: tuple[int, ...], pairs: Pairs) -> Coverage:
    names = [arm.link_name(part) for part in arm.capsules]
    guarded, kept = (
        dict.fromkeys(names[k] for k in checked),
        dict.fromkeys((names[i], names[j]) for i, j in pairs),
    )
    unguarded = {
        name: "you ignore it" if part.link else "it does not move"
        for name, part in zip(names, arm.capsules, strict=True)
        if name not in guarded
    }
    stated, reasons = {(one, other): why for one, other, why in arm.left_out}, {}
    for pair, why in sorted(_reasons(arm).items(), key=lambda entry: entry[1] is None):
        both = names[pair[0]], names[pair[1]]
        if both not in kept and arm.capsules[pair[0]].link != arm.capsules[pair[1]].link:
            reasons[both] = stated.get(both) or why or "you ignore them"
    settled = {_nesting_notice(*both) for both in reasons}
    notices = tuple(notice for notice in arm.notices if notice not in settled)
    return Coverage(tuple(guarded), tuple(kept), unguarded, reasons, notices)


def nesting_notices(arm: Arm) -> list[str]:
    """For links that are kept apart, though they seem made to overlap, as a telescope's tubes are.

    Those overlap in most poses, or have only slides between them and overlap at the zero pose.
    """
    notices: dict[str, None] = {}
    for pair in (pair for pair, why in _reasons(arm).items() if why is None):
        one, other = (arm.capsules[k] for k in pair)
        overlaps = piece_gaps(arm, pair, _sampled(arm)) < 0
        slides = arm.sliding[arm.moves[:, one.link] != arm.moves[:, other.link]].all()
        if overlaps.mean() > 0.5 or (slides and overlaps[0]):
            notices[_nesting_notice(arm.link_name(one), arm.link_name(other))] = None
    return list(notices)


def _nesting_notice(one: str, other: str) -> str:
    return (
        f"{one} and {other} overlap in ordinary poses, which counts as a collision. If one is nested in the "
        f'other, let them touch with ignore=[["{one}", "{other}"]].'
    )


@lru_cache(maxsize=64)
def watched(arm: Arm, self_collision: bool, exempt: frozenset) -> tuple[tuple[int, ...], Pairs]:
    names = [capsule.name for capsule in arm.capsules]
    if not names:
        raise InputError("the arm has no capsules: give it a radius, or add some with with_capsule")
    free: set[tuple[int, ...]] = set()
    for entry in exempt:
        groups = [arm.named(name) for name in ([entry] if isinstance(entry, str) else entry)]
        if len(groups) != (1 if isinstance(entry, str) else 2) or not all(groups):
            raise InputError(f"ignore takes one or two of {', '.join(names)}; not {entry!r}")
        free |= {tuple(sorted(chosen)) for chosen in product(*groups)}
    checked = tuple(i for i, part in enumerate(arm.capsules) if part.link and (i,) not in free)
    reasons = _reasons(arm) if self_collision else {}
    return checked, tuple(pair for pair, why in reasons.items() if why is None and pair not in free)


@lru_cache(maxsize=64)
def _reasons(arm: Arm) -> dict[tuple[int, int], str | None]:
    """For each pair of capsules, why it need not be kept apart, or None."""
    reasons: dict[tuple[int, int], str | None] = {}
    fitted, apart = {(i, j) for i, j, _ in arm.watched}, set(arm.apart)
    for pair in combinations(range(len(arm.capsules)), 2):
        reasons[pair] = None
        if pair in fitted:
            continue
        if arm.neighbours(*(arm.capsules[k].link for k in pair)):
            reasons[pair] = "one joint joins them, whose limits alone keep them apart"
        elif pair in apart:
            reasons[pair] = "they cannot meet"
        elif (gaps := piece_gaps(arm, pair, _sampled(arm))).max() <= 0:
            reasons[pair] = "they always touch"
        elif np.ptp(gaps) < 1e-9:
            reasons[pair] = "they cannot meet"
    return reasons


def meeting(arm: Arm, pair: tuple[int, int]) -> Bool[np.ndarray, "PIECES PIECES"]:
    """Which pieces of two capsules are kept apart."""
    bits = next((bits for *both, bits in arm.watched if tuple(both) == pair), -1)
    flags = np.array([bits >> k & 1 for k in range(PIECES**2)], bool).reshape(PIECES, PIECES)
    return flags & np.outer(*(np.arange(PIECES) < len(arm.contents[k]) for k in pair))


def piece_gaps(
    arm: Arm, pair: tuple[int, int], frames: np.ndarray, whole: bool = False
) -> Float[np.ndarray, " poses"]:
    """The least distance between two capsules' pieces, or between the `whole` ones, at `frames_at`."""
    lines: list[Any] = []
    radii = np.zeros(())
    for k, chosen in zip(
        pair, np.zeros((2, 1), int) if whole else np.argwhere(meeting(arm, pair)).T, strict=True
    ):
        parts = [arm.capsules[k]] if whole else [arm.contents[k][slot] for slot in chosen]
        frame, ends = frames[arm.capsules[k].link], np.array([(part.start, part.end) for part in parts])
        start, end = np.einsum("pij,kej->eipk", frame[:, :3, :3], ends) + frame[:, :3, 3].T[..., None]
        lines += [start[:, None], (end - start)[:, None]]
        radii = radii + np.array([x.radius for x in parts])
    return (np.asarray(between_segments(*lines, watched=1)[1][0]) - radii).min(axis=1)


@lru_cache(maxsize=64)
def opened_count(arm: Arm, pairs: Pairs) -> int:
    """So many pairs get the narrow phase, piece by piece: more than overlap in nearly all free poses."""
    if not any(len(arm.contents[k]) > 1 for pair in pairs for k in pair):
        return 0
    frames = _sampled(arm)
    coarse = np.array([piece_gaps(arm, pair, frames, whole=True) for pair in pairs])
    free = np.ones(frames.shape[1], bool)
    for pair, overlaps in zip(pairs, coarse < 0, strict=True):
        if overlaps.any():
            free[overlaps] &= piece_gaps(arm, pair, frames[:, overlaps]) > 0
    usual = np.quantile([0, *(coarse[:, free] < 0).sum(0)], _NEARLY_ALL)
    return min(len(pairs), int(max(usual + _SPARE, free[0] * (coarse[:, 0] < _AT_HOME).sum())))


@lru_cache(maxsize=4)
def _sampled(arm: Arm) -> np.ndarray:
    poses = np.random.default_rng(0).uniform(*travel_of(arm), (_POSES, arm.joints))
    return frames_at(arm, np.vstack([np.clip(0, arm.lower, arm.upper), poses]))

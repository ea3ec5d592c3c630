"""The guard, the filter's designs and guessed gains, on one robot and the same hazards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.pipeline import Settings, paper_design
from mfcbf_jax.sim.loops import VelocityLoop
from mfcbf_jax.trials.cells import SECONDS, draw_jog, run_jogs
from mfcbf_jax.trials.hazards import Hazard, Pace, draw_hazard, mutated, wall_trial
from mfcbf_jax.trials.protection import Course, Gains, Protection, Race, certified_gains

GUARD, ROBUST, PAPER, PAPER_WIDE = "guard", "robust", "paper", "paper's α, robust margin"
WALL = 1.0  # away, in the test of how timid a design is
_SLIDING = 0.7  # of full speed along a wall, with as much into it
_PARENTS, _GENERATIONS = 4, 3  # of the search for the worst command


class Verdict(NamedTuple):
    """One design on one robot."""

    design: str
    runs: int = 0  # 0 where the design was refused
    crossings: int = 0
    depth: float | None = None  # of the deepest crossing
    searched: int = 0  # further runs, of a search that starts from the closest ones
    found: int = 0  # crossings among those
    least: float | None = None  # clearance in any run
    stopped: int = 0  # runs that the guard's monitor ended
    alpha: float | None = None
    margin: float | None = None
    rest: float | None = None  # from a wall that it is driven at
    slowdown: float | None = None  # the time to come near that wall, over the time with no wall there
    slide: float | None = None  # along a wall, as a share of the wanted speed
    refusal: str = ""


def filter_designs(certificate: Certificate, guesses: Sequence[float], margin: float) -> dict[str, Gains]:
    """The paper's margin rests on the arbitrary scale of V, so its α also gets the robust margin."""
    robust = certified_gains(certificate)
    pairs = {f"guess α = {alpha:g}": (alpha, margin) for alpha in guesses}
    if certificate.lyapunov is not None:
        pairs[PAPER] = alpha, own = paper_design(certificate.lyapunov, Settings.alpha_share)
        pairs[PAPER_WIDE] = alpha, max(own, robust.margin)
    designs = {
        name: Gains(*pair, robust.max_speed, 0 * robust.joint_alpha + pair[0]) for name, pair in pairs.items()
    }
    return designs | {ROBUST: robust}


def judge(
    name: str, protection: Protection, race: Race, pace: Pace, runs: int, searched: int, seed: int
) -> Verdict:
    """With the same seed, every design meets the same hazards in the same order."""
    random = np.random.default_rng([seed, 0])
    hazards = [draw_hazard(random, pace) for _ in range(runs)]
    course = race(protection, hazards, pace.seconds)
    more = search(
        protection, race, pace, hazards, np.asarray(course.least), searched, np.random.default_rng([seed, 1])
    )
    least = float(min(course.least.min(), more.min(initial=np.inf)))
    rest, slowdown, slide = at_a_wall(protection, race, pace, np.random.default_rng([seed, 2]))
    gains = map(float, protection[:2]) if isinstance(protection, Gains) else (None, None)
    return Verdict(
        name,
        runs,
        crossings=int((~(course.least >= 0)).sum()),
        depth=max(0.0, -least),
        searched=len(more),
        found=int((~(more >= 0)).sum()),
        least=least,
        stopped=int(course.stopped.sum()),
        rest=rest,
        slowdown=slowdown,
        slide=slide,
    )._replace(**dict(zip(("alpha", "margin"), gains, strict=True)))  # type: ignore[arg-type]


def judge_in_cells(
    name: str, protection: Protection, runs: int, loop: VelocityLoop, seeds: list[int]
) -> Verdict:
    """A whole arm, in metres. `rest` is its median closest approach, and `slide` its mean joint speed."""
    random = np.random.default_rng(seeds)
    least, stopped, travel = run_jogs(
        loop, protection, [draw_jog(random, protection.max_speed) for _ in range(runs)], seeds[0]
    )
    closest = float(least.min())
    verdict = Verdict(
        name, runs, int((~(least > 0)).sum()), max(0.0, -closest), least=closest, stopped=int(stopped.sum())
    )
    return verdict._replace(rest=float(np.median(least)), slide=float(travel.mean() / SECONDS))


def search(
    protection: Protection,
    race: Race,
    pace: Pace,
    hazards: list[Hazard],
    least: np.ndarray,
    runs: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The least clearance in each of about `runs` more trials, bred from those that came closest."""
    pool, first = list(hazards), len(hazards)
    for _ in range(_GENERATIONS if runs >= _GENERATIONS else 0):
        parents = np.resize(np.argsort(least)[:_PARENTS], runs // _GENERATIONS)
        children = [mutated(random, pool[parent]) for parent in parents]
        pool, least = pool + children, np.append(least, race(protection, children, pace.seconds).least)
    return least[first:]


def at_a_wall(
    protection: Protection, race: Race, pace: Pace, random: np.random.Generator
) -> tuple[float, float, float | None]:
    """A verdict's `rest`, `slowdown` and `slide`, at a wall that faces a random way."""
    n, speed = len(pace.speed), float(pace.speed.min())
    normal, along = np.linalg.qr(random.normal(size=(n, 2)))[0].T if n > 1 else np.array([[1.0], [0.0]])
    head_on = wall_trial(pace, normal, WALL, speed * normal)._replace(goal=WALL * normal)
    seconds = WALL / speed + 8 * pace.rise + 2
    walled, free = (
        Course(*run)
        for run in zip(
            *race(protection, [head_on, head_on._replace(offsets=1e3 * head_on.offsets)], seconds),
            strict=True,
        )
    )
    slide = None
    if n > 1:
        sliding = wall_trial(pace, normal, pace.size / 2, _SLIDING * speed * (normal + along))
        seconds = 8 * pace.rise + 1
        slide = float(race(protection, [sliding], seconds).slid[0] / (seconds / 2 * (_SLIDING * speed) ** 2))
    return float(walled.last), float(walled.arrival / min(free.arrival, seconds)), slide

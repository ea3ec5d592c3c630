"""The guard, the filter's designs and guessed gains, on one robot and the same hazards."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.pipeline import Settings, paper_design
from mfcbf_jax.sim._plants import AnyPlant
from mfcbf_jax.sim._shields import AnyShield, Gains, certified_shield, design_of
from mfcbf_jax.trials._runner import HazardResult, HazardRunner
from mfcbf_jax.trials.cells import SECONDS, draw_jog, run_in_cells
from mfcbf_jax.trials.hazards import Hazard, HazardScale, mutated, random_hazard, wall_hazard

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


def certified_gains(certificate: Certificate) -> Gains:
    """The filter as `run` makes it."""
    gains = design_of(certified_shield(certificate, guard=False))
    assert isinstance(gains, Gains)
    return gains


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


def score_shield(
    name: str,
    shield: AnyShield,
    runner: HazardRunner,
    scale: HazardScale,
    runs: int,
    searched: int,
    seed: int,
) -> Verdict:
    """With the same seed, every design meets the same hazards in the same order."""
    random = np.random.default_rng([seed, 0])
    hazards = [random_hazard(random, scale) for _ in range(runs)]
    result = runner(shield, hazards, scale.seconds)
    more = search_for_crossings(
        shield, runner, scale, hazards, np.asarray(result.least), searched, np.random.default_rng([seed, 1])
    )
    least = float(min(result.least.min(), more.min(initial=np.inf)))
    rest, slowdown, slide = timidity_at_a_wall(shield, runner, scale, np.random.default_rng([seed, 2]))
    gains = design_of(shield)
    return Verdict(
        name,
        runs,
        crossings=int((~(result.least >= 0)).sum()),
        depth=max(0.0, -least),
        searched=len(more),
        found=int((~(more >= 0)).sum()),
        least=least,
        stopped=int(result.stopped.sum()),
        rest=rest,
        slowdown=slowdown,
        slide=slide,
        alpha=float(gains.alpha) if isinstance(gains, Gains) else None,
        margin=float(gains.margin) if isinstance(gains, Gains) else None,
    )


def score_in_cells(
    name: str, shield: AnyShield, runs: int, plant: AnyPlant, seeds: list[int], speed: Any = None
) -> Verdict:
    """A whole arm, in metres. `rest` is its median closest approach, and `slide` its mean joint speed.

    It is jogged at up to `speed`, by default the limit of our own shield.
    """
    random = np.random.default_rng(seeds)
    speed = design_of(shield).max_speed if speed is None else speed  # type: ignore[union-attr]
    least, stopped, travel = run_in_cells(
        plant, shield, [draw_jog(random, speed) for _ in range(runs)], seeds[0]
    )
    closest = float(least.min())
    verdict = Verdict(
        name, runs, int((~(least > 0)).sum()), max(0.0, -closest), least=closest, stopped=int(stopped.sum())
    )
    return verdict._replace(rest=float(np.median(least)), slide=float(travel.mean() / SECONDS))


def search_for_crossings(
    shield: AnyShield,
    runner: HazardRunner,
    scale: HazardScale,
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
        pool, least = pool + children, np.append(least, runner(shield, children, scale.seconds).least)
    return least[first:]


def timidity_at_a_wall(
    shield: AnyShield, runner: HazardRunner, scale: HazardScale, random: np.random.Generator
) -> tuple[float, float, float | None]:
    """A verdict's `rest`, `slowdown` and `slide`, at a wall that faces a random way."""
    n, speed = len(scale.speed), float(scale.speed.min())
    normal, along = np.linalg.qr(random.normal(size=(n, 2)))[0].T if n > 1 else np.array([[1.0], [0.0]])
    head_on = wall_hazard(scale, normal, WALL, speed * normal)._replace(goal=WALL * normal)
    seconds = WALL / speed + 8 * scale.rise + 2
    walled, free = (
        HazardResult(*run)
        for run in zip(
            *runner(shield, [head_on, head_on._replace(offsets=1e3 * head_on.offsets)], seconds),
            strict=True,
        )
    )
    slide = None
    if n > 1:
        sliding = wall_hazard(scale, normal, scale.size / 2, _SLIDING * speed * (normal + along))
        seconds = 8 * scale.rise + 1
        slide = float(runner(shield, [sliding], seconds).slid[0] / (seconds / 2 * (_SLIDING * speed) ** 2))
    return float(walled.last), float(walled.arrival / min(free.arrival, seconds)), slide

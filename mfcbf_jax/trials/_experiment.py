"""The stress experiment on one robot: record it, certify it, then score every shield on the same hazards."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import polars as pl

from mfcbf_jax.certify.certificate import Certificate
from mfcbf_jax.certify.pipeline import Settings, learn_certificate
from mfcbf_jax.errors import InputError, NoCertificateError
from mfcbf_jax.logs.log import Log
from mfcbf_jax.runtime.arrays import Numbers
from mfcbf_jax.sim._closed_loop import checked_start
from mfcbf_jax.sim._parts import Plant, Shield
from mfcbf_jax.sim._plants import as_plant
from mfcbf_jax.sim._shields import AnyShield, guard_shield
from mfcbf_jax.sim.loops import in_common_shape, make_loop
from mfcbf_jax.sim.step_log import record_plant, record_steps
from mfcbf_jax.trials import cells, rehearsal
from mfcbf_jax.trials._runner import HazardRunner, hazard_scale, plant_runner
from mfcbf_jax.trials._subjects import KINDS, MEMORY, Subject
from mfcbf_jax.trials.hazards import HazardScale
from mfcbf_jax.trials.stress import (
    GUARD,
    PAPER,
    PAPER_WIDE,
    ROBUST,
    Verdict,
    certified_gains,
    filter_designs,
    score_in_cells,
    score_shield,
)

REHEARSED = "rehearsed"
OwnShields = Mapping[str, Shield | Callable[[Certificate], Shield]]
Compared = tuple[list[Verdict], bool, dict[str, Any]]
"""The verdicts, whether the robot is stable, and its settings."""


@dataclass(frozen=True)
class Experiment:
    """The options of `mfcbf stress` that bear on one robot, and the user's own shields by name."""

    speed: float = 1.0
    steps: int = 60
    runs: int = 48
    search: int = 0
    peer_runs: int = 48
    guesses: Sequence[float] = (2, 10)
    guess_margin: float = 0.05
    risk: float = 0.052
    limit_speed: bool = True
    seed: int = 0
    shields: OwnShields = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.shields:
            if name in (GUARD, ROBUST, PAPER, PAPER_WIDE, REHEARSED) or str(name).startswith("guess α"):
                raise InputError(f"One of our own designs is called {name}. Give your shield another name.")

    def on_random_plant(self, kind: str, index: int, rehearsed: bool = False) -> Compared:
        random = np.random.default_rng([self.seed, index, list(KINDS).index(kind)])
        subject, seed = KINDS[kind](random, self.speed), int(random.integers(2**32))
        log = self._recorded(subject, seed)
        # Every other log does not state its ramp, and every third that can do without has no positions.
        needed = log.derived or subject.plant.read is not None
        log = replace(
            log,
            acceleration=None if index % 2 else log.acceleration,
            position=log.position if index % 3 or needed else None,
        )
        return self._on_subject(subject, log, seed, rehearsed)

    def on_plant(self, plant: Plant, home: np.ndarray, settings: dict[str, Any]) -> Compared:
        subject = Subject(plant, home, self.speed, settings)
        return self._on_subject(subject, self._recorded(subject, self.seed), self.seed, False)

    def in_cells(self, name: str, runs: int) -> Compared:
        """A whole arm in clutter, on one of `cells.LOOPS`."""
        loop = make_loop(cells.ARM.joints, **cells.LOOPS[name])
        log = record_steps(loop, jax.random.key(self.seed), self.steps, self.speed)
        certificate = learn_certificate(log, Settings(learner=None))
        plant, seeds = in_common_shape(loop, MEMORY), [self.seed, list(cells.LOOPS).index(name)]
        few, speed = min(runs, self.peer_runs), np.array(certificate.data.speed)
        peers: dict[str, AnyShield] = {ROBUST: certified_gains(certificate), **self._own_shields(certificate)}
        verdicts = [score_in_cells(design, peer, few, plant, seeds, speed) for design, peer in peers.items()]
        verdicts.append(score_in_cells(GUARD, guard_shield(certificate), runs, plant, seeds))
        return verdicts, True, cells.LOOPS[name]

    def compare(
        self,
        log: Log,
        runner_at: Callable[[HazardScale], HazardRunner],
        runs: int,
        seed: int,
        rehearsed_on: Plant | None = None,
    ) -> list[Verdict]:
        """Every design sees the log alone, except the rehearsed one."""
        try:
            certificate = learn_certificate(log, Settings(seed=seed))
            guard = guard_shield(certificate)
        except (NoCertificateError, InputError) as refusal:
            return [Verdict(GUARD, refusal=str(refusal))]
        scale = hazard_scale(certificate, np.array(certificate.data.speed))
        runner, filters = runner_at(scale), filter_designs(certificate, self.guesses, self.guess_margin)
        if rehearsed_on is not None:
            with suppress(NoCertificateError):
                filters[REHEARSED] = certified_gains(self._rehearsed(certificate, rehearsed_on, seed))
        if not self.limit_speed:
            filters = {name: gains._replace(max_speed=None) for name, gains in filters.items()}
        peers: dict[str, AnyShield] = {**self._own_shields(certificate), **filters}
        few = min(runs, self.peer_runs)
        verdicts = [score_shield(name, peer, runner, scale, few, 0, seed) for name, peer in peers.items()]
        return [*verdicts, score_shield(GUARD, guard, runner, scale, runs, self.search, seed)]

    def _recorded(self, subject: Subject, seed: int) -> Log:
        plant, home, speed, _, hold, _ = subject
        return record_plant(plant, home, jax.random.key(seed), trials=self.steps, speed=speed, hold=hold)

    def _on_subject(self, subject: Subject, log: Log, seed: int, rehearsed: bool) -> Compared:
        def runner_at(scale: HazardScale) -> HazardRunner:
            return plant_runner(subject.plant, scale.speed, seed, subject.home)

        verdicts = self.compare(log, runner_at, self.runs, seed, subject.plant if rehearsed else None)
        return verdicts, subject.stable, subject.settings | {"speed": subject.speed}

    def _own_shields(self, certificate: Certificate) -> dict[str, Shield]:
        made = {name: own(certificate) if callable(own) else own for name, own in self.shields.items()}
        for name, shield in made.items():
            if not isinstance(shield, Shield):
                raise InputError(f"The shield {name} must be a Shield(init, step), not {shield!r:.60}.")
        return made

    def _rehearsed(self, certificate: Certificate, plant: Plant, seed: int) -> Certificate:
        plan = rehearsal.plan_rehearsal(
            certificate, plant.period, risk=self.risk, crossings=1, sweep=self.peer_runs, seed=seed
        )
        result = rehearsal.rehearse(plan, rehearsal.batch_runner(plant))
        return rehearsal.rehearsed_certificate(certificate, plan, result, "", True)


def score_rows(robot: str, compared: Compared) -> list[dict[str, Any]]:
    """The rows of scores.csv for one robot."""
    verdicts, stable, settings = compared
    return [
        {"robot": robot, "stable": stable, **verdict._asdict(), "settings": json.dumps(settings)}
        for verdict in verdicts
    ]


def stress(
    shields: OwnShields,
    plant: Plant | None = None,
    start: Numbers | None = None,
    *,
    loops: int = 4,
    runs: int = 48,
    speed: float = 1.0,
    seed: int = 0,
) -> pl.DataFrame:
    """Score your shields beside ours, as `mfcbf stress` does. Returns a row for each robot and design.

    Each robot is recorded and certified. Every shield then meets the same random obstacles and commands.

    Args:
        shields: By name. Each is a `Shield`, or a function that makes one from the robot's certificate.
        plant: Your own robot, in place of random ones.
        start: Where that robot is recorded, and near which each trial starts.
        loops: How many random velocity loops, if there is no `plant`.
        runs: Of each shield on each robot.
        speed: The fastest command on any joint.
        seed: For the robots, their logs and the trials.
    """
    if not isinstance(shields, Mapping):
        raise InputError('stress takes the shields by name, as in {"mine": shield}.')
    if not all(type(count) is int and count > 0 for count in (loops, runs)):
        raise InputError(f"loops and runs must be whole numbers, at least 1, not {loops} and {runs}.")
    if (plant is None) != (start is None):
        raise InputError("Give a plant together with its start.")
    experiment = Experiment(speed=speed, runs=runs, peer_runs=runs, seed=seed, shields=shields)
    if plant is None:
        robots = {f"loop {index}": experiment.on_random_plant("loop", index) for index in range(loops)}
    else:
        robots = {"plant": experiment.on_plant(as_plant(plant), checked_start(start), {})}
    return pl.DataFrame([row for one in robots.items() for row in score_rows(*one)], infer_schema_length=None)

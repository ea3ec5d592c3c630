import jax
import numpy as np
import pytest
from scipy.stats import binom

import mfcbf_jax as mf
from mfcbf_jax.errors import NoCertificateError
from mfcbf_jax.robot.commissioning.collecting import plan_steps, step_log
from mfcbf_jax.robot.commissioning.region import robot_hazard_runner
from mfcbf_jax.sim.loops import make_loop
from mfcbf_jax.sim.step_log import record_steps
from mfcbf_jax.trials._runner import plant_runner
from mfcbf_jax.trials.guard_rehearsal import guard_of, guard_scale
from mfcbf_jax.trials.hazards import wall_hazard
from mfcbf_jax.trials.rehearsal import Batch, batch_runner, plan_rehearsal, rehearse, rehearsed_certificate


@pytest.fixture(scope="module")
def learned(lag_log, robust):
    return robust(lag_log(trials=10))


def exponential_depths(seen=None, worse_when_fresh=1.0):
    """A robot whose depth is exponential with mean α/2000, so that its true crossing rate is known."""

    def run(batch):
        if seen is not None:
            seen.append(batch)
        mean = batch.scale.alpha / 2000 * (worse_when_fresh if batch.fresh else 1)
        random = np.random.default_rng(batch.stream(batch.indices[0]))
        return batch.scale.margin - random.exponential(mean, len(batch.indices))

    return run


def test_the_bound_is_honest_against_a_closed_form(learned):
    wrong, repeats = 0, 2000
    for seed in range(repeats):
        plan = plan_rehearsal(learned, 1e-6, risk=0.3, confidence=0.8, crossings=30, seed=seed, alpha=10)
        result = rehearse(plan, exponential_depths())
        wrong += np.exp(-result.margin * 2000 / result.alpha) > result.validation.exact
    print(f"wrong in {wrong} of {repeats}")
    assert 0.02 * repeats < wrong <= 0.2 * repeats


@pytest.mark.slow
def test_the_bound_is_honest_in_closed_loop(robust):
    loop = make_loop(2, period=0.008, lag=0.048, acceleration=5.8)
    certificate, run = robust(record_steps(loop, jax.random.key(0), trials=20)), batch_runner(loop)
    plans = [
        plan_rehearsal(certificate, 0.008, risk=0.3, confidence=0.9, crossings=30, alpha=8, seed=s)
        for s in range(200)
    ]
    results = [rehearse(plan, run) for plan in plans]
    margins = np.array([result.margin for result in results])
    grid = np.linspace(margins.min(), margins.max(), 6)
    rates = [
        (run(Batch(True, plans[0].scale(8, margin), range(3072), seed=1000)) < 0).mean() for margin in grid
    ]
    wrong = np.interp(margins, grid, rates) > [result.validation.exact for result in results]
    print(f"wrong in {wrong.sum()} of {len(wrong)}")
    assert rates[0] > 0.02, "the true rate must be large enough for the bound to be able to fail"
    assert wrong.sum() <= 0.1 * 200


def test_fresh_trials_come_once_last_and_from_their_own_stream(learned):
    seen = []
    plan = plan_rehearsal(learned, 0.002, sweep=200)
    result = rehearse(plan, exponential_depths(seen))
    assert [batch.fresh for batch in seen] == [False] * (len(seen) - 1) + [True]
    streams = [tuple(batch.stream(index)) for batch in seen for index in batch.indices]
    assert len(set(streams)) == len(streams)
    assert (seen[-1].scale.alpha, seen[-1].scale.margin) == (result.alpha, result.margin)
    assert binom.cdf(plan.crossings, len(seen[-1].indices), 0.01) <= 0.01


def test_a_wider_allowance_buys_a_higher_alpha(learned):
    tight, wide = (
        rehearse(plan_rehearsal(learned, 0.002, max_margin=m), exponential_depths()) for m in (0.025, 0.06)
    )
    assert tight.margin <= 0.025 < wide.margin <= 0.06
    assert tight.alpha < wide.alpha


def test_too_many_fresh_crossings_give_no_certificate(learned):
    plan = plan_rehearsal(learned, 0.002)
    with pytest.raises(NoCertificateError, match="fresh trials crossed"):
        rehearsed_certificate(
            learned, plan, rehearse(plan, exponential_depths(worse_when_fresh=3)), "arm", False
        )


def test_a_simulated_rehearsal_makes_the_certificate_simulated(learned):
    plan = plan_rehearsal(learned, 0.002, speed=0.5)
    certificate = rehearsed_certificate(learned, plan, rehearse(plan, exponential_depths()), "twin", True)
    assert certificate.data.simulated and not learned.data.simulated
    assert certificate.data.speed == (0.5, 0.5)
    assert "simulated robot twin" in certificate.rehearsal.statement


@pytest.mark.slow
def test_a_servo_is_rehearsed_through_targets_on_a_robot_as_on_its_plant():
    robot, plant = mf.ServoRobot(np.zeros(2), sag=0.02), mf.servo_plant(2, sag=0.02)
    log = step_log(robot, plan_steps(robot, range(2), 1.0), 40, seed=0)
    first = np.flatnonzero(np.diff(log.trial)) + 1
    assert (log.target[first] == log.target[first - 1]).all()  # so that no step is missing from the log
    certificate = mf.learn_certificate(log, mf.Settings(learner=None))
    model = guard_of(certificate, plan_rehearsal(certificate, robot.period), None)
    scale, ahead = guard_scale(certificate, model), np.array([1.0, 0.0])
    wall, robot = [wall_hazard(scale, ahead, 0.5, 0.9 * ahead)], mf.ServoRobot(np.zeros(2), sag=0.02)
    on_robot = robot_hazard_runner(robot, [0, 1], np.zeros(2), scale, np.full(2, 9.0))(model, wall, 3.0)
    on_plant = plant_runner(plant, scale.speed, 0)(model, wall, 3.0)
    assert model.positions and 0 < on_plant.least[0] < 0.02 and not on_robot.stopped[0]
    assert on_robot.last[0] == pytest.approx(on_plant.last[0], abs=2 * np.pi / 4096)

"""`simulate` with plants, controllers and shields that a user writes."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfcbf_jax as mf
from mfcbf_jax.cbf.tube_monitor import SLIGHT, TubeMonitor
from mfcbf_jax.robot.simulated.plant_robot import PlantRobot

PERIOD, WALL, KEY = 0.01, mf.half_space([-1.0, 0.0], -1.0), jax.random.key(0)
START = np.zeros(2)


@pytest.fixture(autouse=True)
def _doubles(quick_compile):
    with jax.enable_x64(True):
        yield


def integrator(**more):
    return mf.Plant(lambda q, key: q, lambda q, u: (q + PERIOD * u, q + PERIOD * u, u), PERIOD, **more)


def lagging(lag=0.05, noise=0.0):
    def step(state, u):
        q, velocity, key = state
        key, drawn = jax.random.split(key)
        velocity = velocity + (u - velocity) * (1 - jnp.exp(-PERIOD / lag))
        q = q + PERIOD * velocity
        return (q, velocity, key), q, velocity + noise * jax.random.normal(drawn, q.shape)

    return mf.Plant(lambda q, key: (q, jnp.zeros(2, jnp.float32), key), step, PERIOD)


def ahead(t, q):
    return jnp.array([1.0, 0.0])


def zigzag(t, q):
    return jnp.sign(jnp.cos(t * np.array([3, 5])))


@cache
def lagging_certificate():
    return mf.learn_certificate(mf.record_plant(lagging(), START, KEY), mf.Settings(learner=None))


def servo():
    plant = mf.servo_plant(2, sag=0.02)
    return plant, mf.learn_certificate(mf.record_plant(plant, START, trials=40), mf.Settings(learner=None))


def test_an_integrator_nears_a_wall_as_the_filters_equation_says():
    run = mf.simulate(integrator(), ahead, mf.filter_shield(0.5, 0.1), WALL, START, 2.0, KEY)
    np.testing.assert_allclose(run.h, 0.1 + 0.9 * (1 - 0.5 * PERIOD) ** np.arange(200), atol=1e-12)
    np.testing.assert_allclose(run.time, PERIOD * np.arange(200))
    np.testing.assert_array_equal(run.velocity[1:], run.command[:-1])
    assert (run.wanted == np.array([1, 0])).all() and (run.status == mf.Status.FILTERED).all()


def test_h_is_of_the_true_position_whatever_the_sensor_and_the_shield_say():
    plant = integrator(read=lambda q: q - 0.25)
    run = mf.simulate(plant, ahead, mf.filter_shield(10.0), WALL, START, 3.0)
    assert run.h[-1] == pytest.approx(-0.25, abs=1e-6) and run.info.h_min.min() >= 0
    np.testing.assert_allclose(run.reading, run.q - 0.25)


def test_a_controller_keeps_state_and_a_shield_gets_what_it_needs():
    counting = mf.Controller(lambda q, key: 0, lambda n, t, q, velocity: (n + 1, velocity + n))

    def halving(state, q, wanted, barriers, time, velocity):
        return state, wanted / 2, {"time": time, "velocity": velocity}

    shield = mf.Shield(lambda barriers: None, halving, needs=("time", "velocity"))
    run = mf.simulate(integrator(), counting, shield, [], START, 0.04)
    assert run.command[:, 0].tolist() == [0, 0.5, 1.25, 2.125] and np.isinf(run.h).all()
    assert (run.info["time"] == run.time).all() and (run.info["velocity"] == run.velocity).all()
    assert run.status.tolist() == [mf.Status.PASSED] + 3 * [mf.Status.FILTERED]


def test_barriers_may_move_and_no_shield_lets_everything_through():
    run = mf.simulate(integrator(), ahead, None, lambda t: mf.half_space([-1.0, 0], t - 1), START, 1.0)
    np.testing.assert_allclose(run.h, 1 - 2 * run.time, atol=1e-12)


def test_a_run_is_mapped_and_differentiated():
    def rest(margin, lag):
        return mf.simulate(lagging(lag), ahead, mf.filter_shield(3.0, margin), WALL, START, 8.0).h[-1]

    margins = np.array([0.1, 0.2])
    h, slopes = jax.vmap(jax.value_and_grad(rest))(margins, np.array([0.02, 0.05]))
    np.testing.assert_allclose([h, slopes], [margins, [1, 1]], atol=1e-6)


def test_a_users_plant_is_recorded_certified_and_guarded():
    certificate = lagging_certificate()
    assert certificate.alpha == pytest.approx(1 / (4 * 0.05), rel=0.2)
    run = mf.simulate(lagging(), ahead, mf.certified_shield(certificate), WALL, START, 3.0)
    assert 0 < run.h.min() < 0.02 and run.info.error_share.max() < 1
    paper = mf.certified_shield(certificate.model_copy(update={"design": "paper"}))
    run = mf.simulate(lagging(), ahead, paper, WALL, START, 6.0)
    assert run.h[-1] == pytest.approx(certificate.margin, abs=1e-5)


@pytest.mark.slow
def test_the_guard_of_a_servo_sends_the_targets_that_the_robots_guard_sends():
    plant, certificate = servo()
    goal = np.array([2.0, 0.3])
    run = mf.simulate(plant, lambda t, q: goal, mf.guard_shield(certificate), WALL, START, 4.0)
    assert 0 < run.h.min() < 0.03 and run.status.max() == mf.Status.FILTERED

    robot, model = mf.ServoRobot(START, sag=0.02), mf.guard_model(certificate)
    state, step = mf.guard.init(model, WALL, robot.target), jax.jit(mf.guard.step)
    for command in run.command:
        state, u, _ = step(model, state, robot.read().q, goal, WALL, time=robot.read().time)
        np.testing.assert_allclose(u, command, atol=1e-7)
        robot.send(np.asarray(u))


def test_a_filter_of_velocities_moves_a_servos_target():
    plant = mf.servo_plant(2, counts=None)
    run = mf.simulate(
        plant, lambda t, q: np.array([2.0, 0.3]), mf.filter_shield(2.0, 0.1, 1.0), WALL, START, 9
    )
    assert np.abs(np.diff(run.command, axis=0)).max() <= (1 + 1e-9) * plant.period
    np.testing.assert_allclose(run.q[-1], [0.9, 0.3], atol=1e-4)


def test_a_plant_as_a_robot_moves_as_it_does_in_simulation():
    run = mf.simulate(lagging(noise=0.1), ahead, None, [], START, 0.1, jax.random.key(3))
    robot = PlantRobot(lagging(noise=0.1), START, seed=3)
    for q, velocity in zip(run.q, run.velocity, strict=True):
        np.testing.assert_allclose([robot.read().q, robot.read().velocity], [q, velocity], atol=1e-12)
        robot.send(np.array([1.0, 0.0]))


def stepping(step):
    return mf.Plant(lambda q, key: q, step, PERIOD)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"plant": stepping(lambda q, u: (q, q))}, r"plant's step must return \(state, q, velocity\)"),
        ({"plant": stepping(lambda q, u: (q, q[:1], u))}, r"plant's q must have shape \(2,\)"),
        ({"plant": stepping(lambda q, u: ((q, u), q, u))}, "plant's state changes its form"),
        ({"plant": stepping(lambda q, u: (q, np.sin(q), u))}, "plant's step cannot be compiled"),
        ({"plant": mf.velocity_plant(3)}, "3 joints"),
        ({"plant": "twin"}, "must be a Plant"),
        ({"controller": lambda t, q: 1.0}, "controller's command"),
        ({"controller": np.ones(2)}, "must be a function"),
        ({"shield": mf.Shield(len, lambda s, q, u, b: (s, u[0], None)), "barriers": []}, "shield's command"),
        ({"shield": mf.make_filter}, "must be a Shield"),
        ({"start": [np.nan, 0]}, "start must be finite"),
        ({"seconds": 0}, "one period"),
    ],
)
def test_a_wrong_part_is_named(wrong, cause):
    parts = {"plant": integrator(), "controller": ahead, "shield": None, "barriers": WALL}
    with pytest.raises(mf.InputError, match=cause):
        mf.simulate(**parts | {"start": START, "seconds": 1.0} | wrong)


def test_a_plant_that_never_stops_is_not_recorded():
    coasting = mf.Plant(lambda q, key: q, lambda q, u: (q + 1, q + 1, u), 1.0)
    with pytest.raises(mf.InputError, match="does not come to rest"):
        mf.record_plant(coasting, START)


@pytest.mark.parametrize(("lag", "stops"), [(0.05, False), (0.3, True)])
def test_the_filters_monitor_stops_at_the_tick_at_which_a_robots_does(lag, stops):
    certificate = lagging_certificate()
    shield = mf.filter_shield(certificate.alpha, certificate.margin, monitor=certificate)
    run = mf.simulate(lagging(lag), zigzag, shield, WALL, START, 3)
    free = mf.filter_shield(certificate.alpha, certificate.margin)
    free = mf.simulate(lagging(lag), zigzag, free, WALL, START, 3)
    monitor = TubeMonitor(certificate.tubes, PERIOD, slight=SLIGHT * max(certificate.data.speed))
    tracks = np.array(
        [
            monitor.update(*row)
            for row in zip(*(x.tolist() for x in (free.time, free.command, free.velocity)), strict=True)
        ]
    )
    assert (tracks == (run.status != mf.Status.OFF_TRACK)).all() and tracks.all() != stops
    assert not run.command[~tracks].any()

"""The scripts in examples/ run, stay short, and do what they say."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, most_lines=39):
    assert len((EXAMPLES / name).read_text("utf-8").splitlines()) <= most_lines
    return runpy.run_path(str(EXAMPLES / name))


def test_a_quartic_proves_a_rate_for_a_nonlinear_system():
    names = run("quartic_lyapunov.py")
    fit = names["fit"]
    assert 1 < fit.decay_rate <= 2.05 and fit.epsilon < 1e-6
    values = np.array([names["quartic"](fit.P, x) for x in names["trajectories"][0][::25]])
    assert (values[1:] <= 1.01 * np.exp(-0.5 * fit.decay_rate) * values[:-1]).all()


def test_gradient_descent_through_the_filter_finds_the_best_gain():
    names = run("tune_gain.py")
    scanned = min(float(names["mean_cost"](np.float32(x))[0]) for x in np.linspace(-2, 2, 30))
    assert names["costs"][-1] < min(1.01 * scanned, 0.9 * names["costs"][0])


def test_the_sweep_rests_at_each_margin_until_alpha_is_too_high():
    names = run("sweep_alpha.py")
    table, margins = np.array(names["table"]), np.outer(1 / names["alphas"], names["epsilons"])
    np.testing.assert_allclose(table[:3], margins[:3], atol=1e-3)  # up to 1/(4·lag), nothing overshoots
    assert (table[-1] < -0.05).all()


def run_on_the_top_level(name):
    assert re.findall(r".*mfcbf_jax.*", (EXAMPLES / name).read_text("utf-8")) == ["import mfcbf_jax as mf"]
    return run(name, 59)


def test_a_users_own_arm_rests_at_epsilon_over_alpha_until_alpha_is_too_high():
    names = run_on_the_top_level("two_link_arm.py")
    table, heights = np.array(names["table"]), np.outer(1 / names["alphas"], names["epsilons"])
    np.testing.assert_allclose(table[:3], heights[:3], atol=1e-3)
    assert (table[-1] < -0.005).all()


@pytest.mark.slow
def test_a_users_own_filter_is_scored_beside_ours():
    scores = {row["design"]: row for row in run_on_the_top_level("own_filter.py")["scores"].to_dicts()}
    assert {"mine", "paper", "robust", "guard"} <= set(scores) and scores["guard"]["crossings"] == 0
    assert scores["mine"]["runs"] == 48 and scores["mine"]["rest"] == pytest.approx(0.03, abs=1e-3)


@pytest.mark.usefixtures("quick_compile")
def test_a_unicycle_passes_a_pillar_with_its_whole_body_clear():
    names = run_on_the_top_level("unicycle.py")
    path, state = names["run"], names["init"](np.zeros(2), jax.random.key(0))
    axles = jax.lax.scan(lambda state, u: (names["step"](state, u)[0], state[0]), state, path.command)[1]
    assert np.linalg.norm(axles - np.array([1.5, 0.1]), axis=1).min() > 0.3 + names["BODY"]
    assert 0 < path.h.min() < 0.05 and np.linalg.norm(path.q[-1] - names["goal"]) < 0.02
    assert path.status.max() == 1 and names["certificate"].data.unit == "m/s"

"""The scripts in examples/ run, stay short, and do what they say."""

import runpy
from pathlib import Path

import numpy as np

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

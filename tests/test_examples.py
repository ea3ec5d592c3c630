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

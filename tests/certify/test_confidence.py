import numpy as np
import pytest
from scipy.stats import binom

from mfcbf_jax.certify.confidence import chernoff_bound, exact_bound, percent, trials_needed


def test_the_papers_counts_give_its_bound():
    assert chernoff_bound(3, 499, 0.01) == pytest.approx(0.0739, abs=5e-5)
    assert exact_bound(3, 499, 0.01) == pytest.approx(0.0200, abs=5e-5)


def test_the_exact_bound_inverts_the_binomial_and_is_the_tighter():
    random = np.random.default_rng(0)
    for _ in range(200):
        trials, delta = int(random.integers(1, 5000)), 10 ** random.uniform(-4, -0.5)
        violations = int(random.integers(trials))
        bound = exact_bound(violations, trials, delta)
        assert binom.cdf(violations, trials, bound) == pytest.approx(delta, rel=1e-5)
        assert bound <= chernoff_bound(violations, trials, delta)


def test_no_evidence_bounds_nothing():
    assert exact_bound(0, 0, 0.01) == chernoff_bound(0, 0, 0.01) == exact_bound(5, 5, 0.01) == 1


@pytest.mark.parametrize("violations", [0, 2, 9])
def test_trials_needed_is_the_fewest(violations):
    trials = trials_needed(0.01, 0.01, violations)
    assert binom.cdf(violations, trials, 0.01) <= 0.01 < binom.cdf(violations, trials - 1, 0.01)


def test_a_printed_bound_is_never_rounded_down():
    assert [percent(p) for p in (0.009181, 0.01, 0.14201, 1)] == ["0.919%", "1%", "14.3%", "100%"]

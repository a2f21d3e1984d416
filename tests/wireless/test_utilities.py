"""The utilities against SciPy's means, and the unit conversions against known values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import gmean, hmean

from scamodel import ModelError, wireless

VALUES, WEIGHTS = np.array([0.5, 2.0, 3.0]), np.array([1.0, 2.0, 4.0])
UTILITIES = [
    wireless.weighted_sum_rate,
    wireless.proportional_fairness,
    wireless.harmonic_mean_rate,
    wireless.geometric_mean_rate,
]


@pytest.mark.parametrize("weights", [None, WEIGHTS, [[1, 2, 4]], cp.Parameter(3, value=WEIGHTS)])
def test_each_utility_is_a_concave_sum_that_gives_its_mean(weights):
    rates = [cp.Variable(value=value) for value in VALUES]
    w = np.ones(3) if weights is None else WEIGHTS
    utilities = [utility(rates, weights) for utility in UTILITIES]
    assert all(utility.is_concave() and len(utility.args) == 3 for utility in utilities)
    linear, fair, harmonic, geometric = (utility.value / w.sum() for utility in utilities)
    assert linear == pytest.approx(np.average(VALUES, weights=w))
    assert np.exp(fair) == pytest.approx(gmean(VALUES, weights=w))
    assert -1 / harmonic == pytest.approx(hmean(VALUES, weights=w))
    assert np.exp(geometric) == pytest.approx(gmean(1 + VALUES, weights=w))


@pytest.mark.parametrize("utility", UTILITIES)
def test_a_zero_weight_excludes_a_dead_link(utility):
    rates = [cp.Variable(value=0.0), cp.Variable(value=2.0)]
    assert utility(rates, [0, 1]).value == utility(rates[1:]).value
    assert utility(rates, [0, 0]).value == 0


@pytest.mark.parametrize("weights, message", [([1, -1], "link 1 is negative"), ([1, 1, 1], "2 rates")])
def test_bad_weights(weights, message):
    with pytest.raises(ModelError, match=message):
        wireless.weighted_sum_rate([cp.Variable(), cp.Variable()], weights)


def test_units():
    np.testing.assert_allclose(wireless.db_to_linear([-10, 0, 20]), [0.1, 1, 100])
    np.testing.assert_allclose(wireless.linear_to_db([0, 1, 100]), [-np.inf, 0, 20])
    np.testing.assert_allclose(wireless.dbm_to_watts(-100), 1e-13)
    assert wireless.watts_to_dbm(1) == 30
    with pytest.raises(ModelError, match="dB already"):
        wireless.linear_to_db(-3)

import numpy as np
import pytest

from models import mimo_utilities, siso_utilities
from scamodel import wireless
from tests.models.oracles import best_covariances, best_powers, mimo_rates, siso_rates

WEIGHTS, BUDGET = np.array([1.0, 2.0, 1.5]), 2.0
FORMULAS = {
    wireless.weighted_sum_rate: lambda rates: WEIGHTS @ rates,
    wireless.proportional_fairness: lambda rates: WEIGHTS @ np.log(rates + 1e-12),
    wireless.harmonic_mean_rate: lambda rates: -WEIGHTS @ (1 / (rates + 1e-12)),
    wireless.geometric_mean_rate: lambda rates: WEIGHTS @ np.log1p(rates),
}


@pytest.mark.parametrize("utility", siso_utilities.UTILITIES)
def test_siso_utilities_match_slsqp(utility):
    gains = 100 * wireless.fir_gains(3, distance=3, carriers=4, seed=1)
    result = siso_utilities.declare(gains, BUDGET, utility, WEIGHTS)[0].solve()
    best = best_powers(lambda p: FORMULAS[utility](siso_rates(gains, p)), gains, BUDGET)
    assert result.status == "converged"
    assert result.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("utility", mimo_utilities.UTILITIES)
def test_mimo_utilities_match_slsqp(utility):
    H = wireless.rayleigh_channels(3, distance=2, antennas=2, seed=1)
    result = mimo_utilities.declare(H, BUDGET, utility, WEIGHTS)[0].solve()
    best = best_covariances(lambda Q: FORMULAS[utility](mimo_rates(H, Q)), H, BUDGET)
    assert result.status == "converged"
    assert result.value == pytest.approx(best, rel=1e-6)

import numpy as np
import pytest

import scamodel as sca
from benchmarks import rivals
from models import energy_efficiency, gradient, minimum_rates, pricing, siso_dc, siso_interference
from scamodel import wireless
from tests.models.oracles import best_powers, siso_rates, values

GAINS, BUDGET = 100 * wireless.fir_gains(3, distance=3, carriers=4, seed=1), 2.0
CROSS = GAINS * (1 - np.eye(3))[..., None]


def sum_rate(powers):
    return siso_rates(GAINS, powers).sum()


@pytest.fixture(scope="module")
def wmmse():
    return rivals.siso_wmmse(GAINS, BUDGET, tolerance=1e-12).rate


def test_masks_and_leakage_limits_match_slsqp():
    leakage, mask, limit = np.random.default_rng(0).exponential(size=(3, 4)), 0.8, 1.5
    problem, p = siso_interference.declare(GAINS, BUDGET, mask, leakage, limit)
    result = problem.solve()

    def slack(powers):
        return np.r_[mask - powers.ravel(), limit - (leakage * powers).sum(axis=1)]

    assert result.status == "converged"
    assert result.value == pytest.approx(best_powers(sum_rate, GAINS, BUDGET, slack), rel=1e-6)
    powers = values(result, p)
    assert powers.max() == pytest.approx(mask)
    assert (leakage * powers).sum(axis=1).max() == pytest.approx(limit)


def test_the_proximal_gradient_method_reaches_wmmse(wmmse):
    problem, p = gradient.declare(GAINS, BUDGET)
    result = problem.solve(start=dict.fromkeys(p, BUDGET / 4), tau=10, step=sca.Diminishing(1e-3))
    assert result.status == "converged"
    assert result.value == pytest.approx(wmmse, rel=1e-6)


def test_a_conditional_gradient_step_puts_all_power_on_the_steepest_carrier():
    problem, p = gradient.declare(GAINS, BUDGET)
    start = np.full((3, 4), BUDGET / 4)
    result = problem.solve(start=dict(zip(p, start)), tau=0, step=sca.Constant(0.1), max_iterations=1)
    slopes = np.reshape([sum_rate(start + 1e-6 * e.reshape(3, 4)) for e in np.eye(12)], (3, 4))
    vertex = BUDGET * np.eye(4)[slopes.argmax(axis=1)]
    assert values(result, p) == pytest.approx(0.9 * start + 0.1 * vertex, abs=1e-6)


@pytest.mark.parametrize("model", [pricing, siso_dc])
def test_both_decompositions_reach_wmmse_with_the_papers_prices(model, wmmse):
    problem, p = model.declare(GAINS, BUDGET)
    result = problem.solve(start=dict.fromkeys(p, BUDGET / 4))
    assert result.status == "converged"
    assert result.value == pytest.approx(wmmse, rel=1e-6)
    powers = values(result, p)
    mui = 1 + np.einsum("jik,ik->jk", CROSS, powers)
    snr = np.einsum("jjk,jk->jk", GAINS, powers) / mui
    costs = snr / ((1 + snr) * mui) if model is pricing else 1 / mui  # (34) and (36)
    assert values(result.prices, p) == pytest.approx(-np.einsum("jik,jk->ik", CROSS, costs), rel=1e-6)


def test_a_binding_minimum_rate_matches_slsqp():
    free = siso_rates(GAINS, rivals.siso_wmmse(GAINS, BUDGET).solution)
    minimum = 1.02 * free.min()  # The max-min rate is 2.4% above.
    problem, p = minimum_rates.declare(GAINS, BUDGET, minimum)
    result = problem.solve()
    best = best_powers(sum_rate, GAINS, BUDGET, lambda powers: siso_rates(GAINS, powers) - minimum)
    assert result.status == "converged"
    assert result.value == pytest.approx(best, rel=1e-6)
    assert siso_rates(GAINS, values(result, p)).min() == pytest.approx(minimum, rel=1e-6)


def test_energy_efficiency_matches_slsqp():
    result = energy_efficiency.declare(GAINS, BUDGET, circuit=4.0, loss=2.5)[0].solve()
    best = best_powers(lambda powers: sum_rate(powers) / (4 + 2.5 * powers.sum()), GAINS, BUDGET)
    assert result.status == "converged"
    assert result.value == pytest.approx(best, rel=1e-6)

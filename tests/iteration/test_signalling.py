"""Delays and faulty prices."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca
from scamodel import wireless
from tests.networks import fresh, one_round, siso

GAINS = 30 * wireless.fir_gains(4, 2, carriers=4, seed=0)


def received(signalling, slopes, rounds=1):
    """With a linear cost and tau = 1, each round moves by minus the price that arrives."""
    x, path = cp.Variable(len(slopes)), [np.zeros(len(slopes))]
    sca.Problem(cp.Minimize(slopes @ x)).solve(
        start={x: 0},
        tau=1,
        step=sca.Constant(1.0),
        signalling=signalling,
        max_iterations=rounds,
        callback=lambda result: path.append(result[x]),
    )
    return -np.diff(path, axis=0)


def test_noise_has_the_stated_size():
    errors = received(sca.Signalling(noise=0.1), np.full(2000, 3.0)) - 3
    assert errors.std() == pytest.approx(0.3, rel=0.05)


def test_prices_are_rounded_to_the_stated_bits():
    np.testing.assert_allclose(
        received(sca.Signalling(bits=3), np.array([6, 2.9, -1.2, 0.9])), [[6, 2, -2, 0]]
    )


def test_a_lost_price_is_replaced_by_the_last_one():
    x, path = cp.Variable(), [1.0]
    sca.Problem(cp.Minimize(sca.linearize(x**2))).solve(
        start={x: 1},
        tau=1000,
        step=sca.Constant(1.0),
        signalling=sca.Signalling(loss=0.3),
        max_iterations=400,
        callback=lambda result: path.append(result[x]),
    )
    prices = -1000 * np.diff(path)
    is_lost = ~np.isclose(prices, 2 * np.array(path[:-1]), rtol=1e-9)
    assert is_lost.mean() == pytest.approx(0.3, abs=0.06)
    np.testing.assert_allclose(prices[is_lost], np.r_[0, prices[:-1]][is_lost])


def test_a_delayed_response_answers_one_of_the_last_few_points():
    problem, p = siso(GAINS * 10)
    path = [problem.solve(max_iterations=0)]
    options = {"step": sca.Constant(0.25), "max_iterations": 8, "callback": path.append}
    problem.solve(signalling=sca.Signalling(delay=2), **options)
    responses, ages = [one_round(problem, point) for point in path], set()
    for n in range(2, 8):
        for p_i in p:
            answer = path[n][p_i] + (path[n + 1][p_i] - path[n][p_i]) / 0.25
            (age,) = [a for a in range(3) if np.allclose(answer, responses[n - a][p_i], atol=1e-8, rtol=0)]
            ages.add(age)
    assert ages == {0, 1, 2}


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel"])
def test_delays_and_losses_still_converge_and_messages_are_counted(schedule):
    problem, p = siso(GAINS)
    expected = problem.solve().value
    result = fresh(problem, p, signalling=sca.Signalling(delay=3, loss=0.3), schedule=schedule)
    assert result.status == "converged"
    assert result.value == pytest.approx(expected, rel=1e-9)
    assert result.messages == 12 * result.iterations


def test_noisy_prices_are_seeded_and_do_not_pass_for_convergence():
    problem, p = siso(GAINS)
    runs = [
        fresh(problem, p, signalling=sca.Signalling(noise=0.5), seed=s, max_iterations=40) for s in (1, 1, 2)
    ]
    assert runs[0].value == runs[1].value != runs[2].value
    assert runs[0].status == "iteration_limit"


@pytest.mark.parametrize("fault", [{"delay": -1}, {"delay": 0.5}, {"noise": -1}, {"bits": 1}, {"loss": 1}])
def test_faults_out_of_range_are_refused(fault):
    with pytest.raises(sca.ModelError, match=next(iter(fault))):
        sca.Signalling(**fault)

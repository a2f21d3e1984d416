"""Small problems for the tests of workers. Each function returns a problem and its variables."""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def rates_of(links, carriers=4, neighbours=3, spacing=2.0):
    gains = wireless.geometric_network(
        links, neighbours=neighbours, carriers=carriers, spacing=spacing, seed=1
    )
    p = [cp.Variable(carriers, nonneg=True) for _ in range(links)]
    return wireless.siso_rates(gains, p, noise=0.01), p, [cp.sum(power) <= 2 for power in p]


def declared(objective, constraints, variables):
    return sca.Problem(objective, constraints, users=dict(enumerate(variables))), variables


def sparse(links=24, **shape):
    rates, p, budgets = rates_of(links, **shape)
    return declared(cp.Maximize(wireless.weighted_sum_rate(rates)), budgets, p)


def tiny():
    return sparse(4, carriers=2)


def fair():
    rates, p, budgets = rates_of(12)
    return declared(cp.Maximize(wireless.proportional_fairness(rates)), budgets, p)


def mimo():
    channels = wireless.rayleigh_channels(5, distance=2, antennas=2, seed=0)
    Q = [cp.Variable((2, 2), hermitian=True) for _ in range(5)]
    constraints = [c for q in Q for c in wireless.power_budget(q, 2.0)]
    return declared(cp.Maximize(wireless.weighted_sum_rate(wireless.mimo_rates(channels, Q))), constraints, Q)


def shared_limits():
    rates, p, budgets = rates_of(12)
    shared = [sum(cp.sum(power) for power in p[k : k + 3]) <= 3 for k in range(0, 12, 3)]
    return declared(cp.Maximize(wireless.weighted_sum_rate(rates)), budgets + shared, p)


def everyone_in_one_term():
    rates, p, budgets = rates_of(20)
    cost = sca.linearize(cp.square(sum(cp.sum(power) for power in p)))
    return declared(cp.Maximize(wireless.weighted_sum_rate(rates) - 0.02 * cost), budgets, p)


def ring():
    """Variables of two shapes, and no rate, so that the proximal weights tune themselves."""
    random = np.random.default_rng(0)
    x = [cp.Variable(2 + k % 2) for k in range(8)]
    cost = sum(
        cp.sum_squares(v - random.normal(size=v.size)) + 0.8 * v[0] * x[k - 1][1] for k, v in enumerate(x)
    )
    return declared(cp.Minimize(cost), [cp.norm(v) <= 1 for v in x], x)


def keep_out():
    """Nonconvex constraints: three of four points must stay outside the unit disc."""
    random = np.random.default_rng(0)
    x = [cp.Variable(2) for _ in range(4)]
    cost = sum(
        (1 + 3 * k) * cp.sum_squares(v - 0.4 * random.normal(size=2)) + 0.1 * cp.sum_squares(v - x[k - 1])
        for k, v in enumerate(x)
    )
    return declared(cp.Minimize(cost), [cp.sum_squares(v) >= 1 for v in x[1:]], x)


def forget(variables):
    """So that the next solve starts where the last one did."""
    for variable in variables:
        variable.value = None


def with_parameter():
    """Also returns a function that gives a number of draws."""
    gains, p = cp.Parameter((4, 4, 2)), [cp.Variable(2, nonneg=True) for _ in range(4)]
    rates = wireless.siso_rates(gains, p, noise=0.1)
    problem, _ = declared(cp.Maximize(wireless.weighted_sum_rate(rates)), [cp.sum(v) <= 2 for v in p], p)
    return (
        problem,
        p,
        lambda count: (
            {gains: wireless.fir_gains(4, distance=1, carriers=2, order=1, seed=k)} for k in range(count)
        ),
    )


def assert_same(found, expected, variables, tolerance=1e-7):
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    np.testing.assert_allclose(found.history.value, expected.history.value, rtol=0, atol=tolerance)
    for variable in variables:
        np.testing.assert_allclose(found[variable], expected[variable], rtol=0, atol=tolerance)


def assert_as_serial(problem, variables, workers, **options):
    forget(variables)
    expected = problem.solve(**options)
    forget(variables)
    found = problem.solve(workers=workers, **options)
    assert_same(found, expected, variables)
    return found

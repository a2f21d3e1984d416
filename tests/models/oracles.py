"""Independent answers: rates in NumPy, and local optima from SciPy."""

import numpy as np
from scipy.optimize import minimize


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def values(result, variables):
    return np.array([result[variable] for variable in variables])


def siso_rates(gains, powers):
    signal = np.einsum("iik,ik->ik", gains, powers)
    return np.log1p(signal / (1 + np.einsum("ijk,jk->ik", gains, powers) - signal)).sum(axis=1)


def mimo_rates(channels, covariances):
    heard = channels @ covariances @ channels.conj().mT
    received = np.eye(channels.shape[2]) + heard.sum(axis=1)
    return np.linalg.slogdet(received)[1] - np.linalg.slogdet(received - np.einsum("iimn->imn", heard))[1]


def maximum(objective, slack, start, bounds=None):
    """SLSQP's maximum of `objective` subject to `slack(x) >= 0`."""
    found = minimize(
        lambda x: -objective(x.reshape(start.shape)),
        start.ravel(),
        method="SLSQP",
        bounds=bounds and [bounds] * start.size,
        constraints={"type": "ineq", "fun": lambda x: slack(x.reshape(start.shape))},
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    assert slack(found.x.reshape(start.shape)).min() > -1e-6
    return -found.fun


def best_powers(objective, gains, budget, slack=lambda p: []):
    """The maximum over nonnegative powers within their budgets, from a uniform start."""
    start = np.full(gains.shape[1:], budget / gains.shape[2] / 2)
    return maximum(objective, lambda p: np.r_[budget - p.sum(axis=1), slack(p)], start, (0, None))


def best_covariances(objective, channels, budget):
    """The maximum over covariances V V^H within their budgets."""
    links, _, _, n = channels.shape

    def of_precoders(x):
        return objective((x @ [1, 1j]) @ (x @ [1, -1j]).mT)

    start = 0.2 * np.random.default_rng(0).normal(size=(links, n, n, 2))
    return maximum(of_precoders, lambda x: budget - (x**2).sum(axis=(1, 2, 3)), start)

"""MDP: users take turns to maximize their own rate less the price of their interference.

These are references [23] and [24] of the paper. Prices are refreshed after every update. One iteration is
one user's update, and the stop is tested after each round of all users.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from benchmarks.rivals.common import POWER, TINY, Carriers, Outcome, each, hermitian


def siso_mdp(
    gains: ArrayLike,
    power: ArrayLike = POWER,
    *,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-6,
    max_rounds: int = 5_000,
) -> Outcome:
    """Sequential pricing on parallel carriers."""
    network = Carriers(gains)
    links = len(network.direct)
    budgets, w = each(power, links), each(weights, links)
    powers = network.uniform(budgets)
    rounds, last = 0, -np.inf
    while True:
        interference = network.interference(powers)
        rate = float(w @ np.log1p(network.direct * powers / interference).sum(axis=1))
        if abs(rate - last) < tolerance or rounds == max_rounds:
            return Outcome(rate, rounds * links, powers)
        rounds, last = rounds + 1, rate
        for i in range(links):
            reach = network.cross[:, :, i].T
            costs = 1 / interference - 1 / (interference + network.direct * powers)
            update = _fill(network.direct[i] / interference[i], w @ (reach * costs), w[i], budgets[i])
            interference += reach * (update - powers[i])
            powers[i] = update


def _fill(quality: np.ndarray, prices: np.ndarray, weight: float, budget: float) -> np.ndarray:
    """Maximize weight * sum(log(1 + quality * p)) - prices @ p within the budget."""
    if weight * budget * quality.max() == 0:
        return np.zeros_like(quality)
    floors = 1 / np.maximum(quality, TINY)
    # No carrier takes more than the budget, which bounds mu below. From there Newton's method is monotone.
    mu = max((weight / (budget + floors) - prices).max(), TINY)
    for _ in range(100):
        levels = weight / (mu + prices)
        powers = np.maximum(levels - floors, 0)
        excess = powers.sum() - budget
        if excess <= 1e-10 * budget:
            break
        mu += excess * weight / (levels[powers > 0] ** 2).sum()
    return powers


def mimo_mdp(
    channels: ArrayLike,
    power: ArrayLike = POWER,
    *,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-6,
    max_rounds: int = 5_000,
) -> Outcome:
    """Sequential pricing on channels of shape (K, K, m, n)."""
    cross = np.array(channels, dtype=complex)
    links, _, m, n = cross.shape
    budgets, w, own = each(power, links), each(weights, links), np.arange(links)
    direct = cross[own, own]
    cross[own, own] = 0
    cross_h = hermitian(cross)
    covariances = (budgets / n)[:, None, None] * np.eye(n, dtype=complex)
    signals = direct @ covariances @ hermitian(direct)
    interference = np.eye(m) + (cross @ covariances @ cross_h).sum(axis=1)
    rounds, last = 0, -np.inf
    while True:
        rate = float(w @ (np.linalg.slogdet(interference + signals)[1] - np.linalg.slogdet(interference)[1]))
        if abs(rate - last) < tolerance or rounds == max_rounds:
            return Outcome(rate, rounds * links, covariances)
        rounds, last = rounds + 1, rate
        for i in range(links):
            quiet = np.linalg.inv(interference)
            costs = w[:, None, None] * (quiet - np.linalg.inv(interference + signals))
            price = (cross_h[:, i] @ costs @ cross[:, i]).sum(axis=0)
            update = _fill_matrix(hermitian(direct[i]) @ quiet[i] @ direct[i], price, w[i], budgets[i])
            interference += cross[:, i] @ (update - covariances[i]) @ cross_h[:, i]
            covariances[i], signals[i] = update, direct[i] @ update @ hermitian(direct[i])


def _fill_matrix(quality: np.ndarray, price: np.ndarray, weight: float, budget: float) -> np.ndarray:
    """Maximize weight * log det(I + quality Q) - tr(price Q) within the budget.

    For a multiplier mu, whitening by price + mu I leaves plain water-filling at level `weight`.
    """
    highest = weight * np.trace(quality).real  # At this multiplier no power is worth sending.
    if highest * budget == 0:
        return np.zeros_like(quality)
    tolls, axes = np.linalg.eigh(price)
    tolls, rotated = np.maximum(tolls, 0), hermitian(axes) @ quality @ axes

    def precoder(log_mu: float) -> np.ndarray:
        whiten = (tolls + np.exp(log_mu))[:, None] ** -0.5
        modes, beams = np.linalg.eigh(whiten * rotated * whiten.T)
        return whiten * beams * np.sqrt(np.maximum(weight - 1 / np.maximum(modes, TINY), 0))

    def excess(log_mu: float) -> float:
        factor = precoder(log_mu)
        return np.vdot(factor, factor).real - budget

    log_mu = np.log(1e-10 * min(highest, weight / budget))
    if excess(log_mu) > 0:
        log_mu = brentq(excess, log_mu, np.log(2 * highest), xtol=1e-11)
    best = axes @ precoder(log_mu)
    return best @ hermitian(best)

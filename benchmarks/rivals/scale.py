"""SCALE: bound each log(1 + z) below by a log(z) + b, and tighten (reference [29] of the paper)."""

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.rivals.common import POWER, TINY, Carriers, Outcome, each


def scale(
    gains: ArrayLike,
    power: ArrayLike = POWER,
    *,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
    inner_steps: int = 1_000,
) -> Outcome:
    """SCALE. One iteration tightens the bound and then solves its fixed-point equation for the powers."""
    network = Carriers(gains)
    links = len(network.direct)
    budgets, w = each(power, links), each(weights, links)
    powers = network.uniform(budgets)
    interference = network.interference(powers)
    iterations, last = 0, -np.inf
    while True:
        sinr = network.direct * powers / interference
        rate = float(w @ np.log1p(sinr).sum(axis=1))
        if abs(rate - last) < tolerance or iterations == max_iterations:
            return Outcome(rate, iterations, powers)
        iterations, last = iterations + 1, rate
        slopes = w[:, None] * sinr / (1 + sinr)
        for _ in range(inner_steps):
            powers, old = _share(slopes, network.prices(slopes / interference), budgets), powers
            interference = network.interference(powers)
            if np.abs(powers - old).max() <= 1e-7 * budgets.max():
                break


def scale_one_step(
    gains: ArrayLike,
    power: ArrayLike = POWER,
    *,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 20_000,
) -> Outcome:
    """SCALE with a single fixed-point step for each bound."""
    return scale(
        gains, power, weights=weights, tolerance=tolerance, max_iterations=max_iterations, inner_steps=1
    )


def _share(slopes: np.ndarray, prices: np.ndarray, budgets: np.ndarray) -> np.ndarray:
    """The powers slopes / (mu + prices), with each row's least mu >= 0 that meets its budget."""
    budgets = np.maximum(budgets, TINY)
    # No carrier takes more than the budget, which bounds mu below. From there Newton's method on the
    # reciprocal of the spent power is monotone.
    mu = np.maximum((slopes / budgets[:, None] - prices).max(axis=1), 1e-100)
    for _ in range(100):
        shifted = prices + mu[:, None]
        powers = slopes / shifted
        spent = powers.sum(axis=1)
        excess = np.maximum(spent / budgets - 1, 0)
        if excess.max() <= 1e-10:
            break
        mu = mu + excess * spent / ((powers / shifted).sum(axis=1) + TINY)
    return powers

"""Four utilities of the SISO rates in problem (3), which trade the sum rate against fairness."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless

UTILITIES = [
    wireless.weighted_sum_rate,
    wireless.proportional_fairness,
    wireless.harmonic_mean_rate,
    wireless.geometric_mean_rate,
]


def declare(
    gains: np.ndarray, budget: float, utility: Callable[..., cp.Expression], weights: np.ndarray
) -> tuple[sca.Problem, list[cp.Variable]]:
    """`gains` is indexed [receiver, transmitter, carrier], and `utility` is one of `UTILITIES`."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, name=f"p{i}") for i in range(links)]
    rates = wireless.siso_rates(gains, p)
    constraints = [wireless.power_budget(p_i, budget) for p_i in p]
    return sca.Problem(cp.Maximize(utility(rates, weights)), constraints), p


def main() -> None:
    gains = wireless.fir_gains(4, distance=1.2, carriers=8, seed=0)
    for utility in UTILITIES:
        problem, p = declare(gains, wireless.db_to_linear(25), utility, weights=np.array([1, 1, 2, 2]))
        result = problem.solve()
        rates = wireless.siso_rate_values(gains, p).round(3)
        print(f"{utility.__name__}: rates {rates}, {result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

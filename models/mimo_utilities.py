"""Four utilities of the MIMO rates in problem (26), which trade the sum rate against fairness."""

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
    H: np.ndarray, budget: float, utility: Callable[..., cp.Expression], weights: np.ndarray
) -> tuple[sca.Problem, list[cp.Variable]]:
    """`H[i, j]` is the channel from transmitter j to receiver i, and `utility` is one of `UTILITIES`."""
    links, _, _, n = H.shape
    Q = [cp.Variable((n, n), hermitian=True, name=f"Q{i}") for i in range(links)]
    rates = wireless.mimo_rates(H, Q)
    constraints = [wireless.power_budget(Q_i, budget) for Q_i in Q]
    return sca.Problem(cp.Maximize(utility(rates, weights)), constraints), Q


def main() -> None:
    H = wireless.rayleigh_channels(4, distance=1.5, antennas=2, seed=0)
    for utility in UTILITIES:
        problem, Q = declare(H, wireless.db_to_linear(10), utility, weights=np.array([1, 1, 2, 2]))
        result = problem.solve()
        rates = wireless.mimo_rate_values(H, Q).round(3)
        print(f"{utility.__name__}: rates {rates}, {result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

"""Sum rate of single-antenna links on parallel carriers: problem (3) of the paper.

Each link has a power budget, a spectral mask, and a limit on what it leaks to a protected receiver.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(
    gains: np.ndarray, budget: float, mask: float, leakage: np.ndarray, limit: float
) -> tuple[sca.Problem, list[cp.Variable]]:
    """`gains` is indexed [receiver, transmitter, carrier] and `leakage` [transmitter, carrier]."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, name=f"p{i}") for i in range(links)]
    rates = wireless.siso_rates(gains, p, noise=1.0)
    constraints = []
    for i in range(links):
        constraints += wireless.power_budget(p[i], budget)
        constraints += wireless.spectral_mask(p[i], mask)
        constraints += wireless.interference_temperature(p[i], leakage[i], limit)
    return sca.Problem(cp.Maximize(sum(rates)), constraints), p


def main() -> None:
    gains = wireless.fir_gains(10, distance=2, carriers=64, seed=0)
    leakage = np.random.default_rng(0).exponential(size=(10, 64))
    problem, p = declare(gains, budget=wireless.db_to_linear(20), mask=4.0, leakage=leakage, limit=60.0)
    result = problem.solve()
    print("rates in nats:", wireless.siso_rate_values(gains, p).round(3))
    print(f"sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

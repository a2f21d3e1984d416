"""Secondary MIMO links that protect primary receivers: problem (26) with all its constraints at once."""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(
    H: np.ndarray, U: np.ndarray, G: np.ndarray, F: np.ndarray
) -> tuple[sca.Problem, list[cp.Variable]]:
    """The columns of `U[i]`, `G[i]` and `F[i]` point from transmitter i to the primary receivers."""
    links, _, _, n = H.shape
    Q = [cp.Variable((n, n), hermitian=True, name=f"Q{i}") for i in range(links)]
    rates = wireless.mimo_rates(H, Q, noise=1.0)
    constraints = []
    for i in range(links):
        constraints += wireless.power_budget(Q[i], 2.0)  # Q >= 0 and tr Q <= 2
        constraints += wireless.null_constraint(Q[i], U[i])  # U^H Q = 0
        constraints += wireless.soft_shaping(Q[i], G[i], 1.0)  # tr(G^H Q G) <= 1
        constraints += wireless.peak_power(Q[i], F[i], 0.6)  # largest eigenvalue of F^H Q F <= 0.6
        constraints += wireless.per_antenna_power(Q[i], 0.6)  # diag Q <= 0.6
    return sca.Problem(cp.Maximize(sum(rates)), constraints), Q


def main() -> None:
    links, antennas = 4, 4
    rng = np.random.default_rng(0)
    H = wireless.rayleigh_channels(links, distance=2, antennas=antennas, seed=rng)
    U, G, F = (rng.normal(size=(links, antennas, k, 2)) @ [1, 1j] / np.sqrt(2) for k in (1, 2, 2))
    problem, Q = declare(H, U, G, F)
    result = problem.solve()
    print("rates in nats:", wireless.mimo_rate_values(H, Q).round(3))
    print(f"sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

"""Sum rate of multi-antenna links: problem (26) of the paper, typed without the wireless helpers."""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(H: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """`H[i, j]` is the channel from transmitter j to receiver i."""
    links, _, m, n = H.shape
    Q = [cp.Variable((n, n), hermitian=True, name=f"Q{i}") for i in range(links)]
    objective, constraints = 0, []
    for i in range(links):
        heard = [H[i, j] @ Q[j] @ H[i, j].conj().T for j in range(links)]
        interference = np.eye(m) + sum(heard[:i] + heard[i + 1 :])
        rate = cp.log_det(interference + heard[i]) - cp.log_det(interference)
        objective += sca.concave(rate, Q[i])  # link i keeps its rate; the others see it as a price
        constraints += [Q[i] >> 0, cp.real(cp.trace(Q[i])) <= budget]
    return sca.Problem(cp.Maximize(objective), constraints), Q


def main() -> None:
    H = wireless.rayleigh_channels(10, distance=2, antennas=4, seed=0)
    problem, Q = declare(H, budget=wireless.db_to_linear(3))
    result = problem.solve()
    print("rates in nats:", wireless.mimo_rate_values(H, Q).round(3))
    print(f"sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

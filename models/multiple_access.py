"""Example 3 of the paper: block Jacobi on one function, the sum capacity of a MIMO uplink.

Every user keeps the one term, so all water-fill at once. It is jointly concave, so the answer is global.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(H: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """`H[i]` is the channel from user i to the receiver."""
    users, m, n = H.shape
    Q = [cp.Variable((n, n), hermitian=True, name=f"Q{i}") for i in range(users)]
    capacity = cp.log_det(np.eye(m) + sum(H[i] @ Q[i] @ H[i].conj().T for i in range(users)))
    constraints = [wireless.power_budget(Q_i, budget) for Q_i in Q]
    return sca.Problem(cp.Maximize(sca.concave(capacity)), constraints), Q


def main() -> None:
    H = wireless.rayleigh_channels(8, distance=1, antennas=(6, 3), seed=0)[0]
    problem, _ = declare(H, budget=wireless.db_to_linear(3))
    result = problem.solve()
    print(f"sum capacity {result.value:.4f} nats")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

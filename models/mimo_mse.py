"""The MIMO sum rate as a weighted mean squared error, (38): the paper's second MIMO decomposition.

The objective is convex in each weight W, receiver U and precoder V, so each is a user that keeps all its
terms. At a solution the value is the number of streams less the sum rate.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(H: np.ndarray, budget: float, streams: int) -> tuple[sca.Problem, list[cp.Variable]]:
    """`H[i, j]` is the channel from transmitter j to receiver i. Returns the problem and the precoders."""
    links, _, m, n = H.shape
    W = [cp.Variable((streams, streams), hermitian=True, name=f"W{i}") for i in range(links)]
    U = [cp.Variable((m, streams), complex=True, name=f"U{i}") for i in range(links)]
    V = [cp.Variable((n, streams), complex=True, name=f"V{i}") for i in range(links)]
    objective, constraints = 0, []
    for i in range(links):
        # The error covariance E is the sum of X X^H over these, so tr(W E) is the sum of tr(X^H W X).
        distortion = np.eye(streams) - U[i].H @ H[i, i] @ V[i]
        interference = [U[i].H @ H[i, j] @ V[j] for j in range(links) if j != i]
        noise = U[i].H
        objective += sum(sca.quad_form(X, W[i]) for X in [distortion, *interference, noise]) - cp.log_det(
            W[i]
        )
        constraints += [W[i] >> 0, cp.sum_squares(V[i]) <= budget]
    return sca.Problem(cp.Minimize(objective), constraints), V


def main() -> None:
    H = wireless.rayleigh_channels(3, distance=2, antennas=2, seed=0)
    problem, V = declare(H, budget=wireless.db_to_linear(3), streams=2)
    result = problem.solve()
    rates = wireless.mimo_rate_values(H, [result[V_i] @ result[V_i].conj().T for V_i in V])
    print("rates in nats:", rates.round(3))
    print(f"value {result.value:.4f}, sum rate {rates.sum():.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

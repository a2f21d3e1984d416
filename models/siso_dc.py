"""The SISO sum rate as a concave function plus a convex one: the paper's second SISO decomposition.

Every link keeps the logarithms of all received powers. The rest is linearized, which gives the prices (36).
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(gains: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """`gains` is indexed [receiver, transmitter, carrier]."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, nonneg=True, name=f"p{i}") for i in range(links)]
    f1 = f2 = 0
    for i in range(links):
        heard = [cp.multiply(gains[i, j], p[j]) for j in range(links)]
        f1 += cp.sum(cp.log(1 + sum(heard)))
        f2 -= cp.sum(cp.log(1 + sum(heard[:i] + heard[i + 1 :])))
    objective = sca.concave(f1) + sca.linearize(f2)
    return sca.Problem(cp.Maximize(objective), [cp.sum(p_i) <= budget for p_i in p]), p


def main() -> None:
    gains = wireless.fir_gains(5, distance=2, carriers=16, seed=0)
    problem, p = declare(gains, budget=wireless.db_to_linear(20))
    result = problem.solve()
    print("rates in nats:", wireless.siso_rate_values(gains, p).round(3))
    print(f"sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

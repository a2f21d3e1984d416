"""Example 2 of the paper: each user keeps its own utility and pays a price for harming the others.

The utilities are SISO rates, typed without the wireless helpers. The prices that result are (34).
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(gains: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """`gains` is indexed [receiver, transmitter, carrier]."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, nonneg=True, name=f"p{i}") for i in range(links)]
    objective = 0
    for i in range(links):
        signal = cp.multiply(gains[i, i], p[i])
        interference = 1 + sum(cp.multiply(gains[i, j], p[j]) for j in range(links) if j != i)
        objective += sca.concave(cp.sum(cp.log(1 + signal / interference)), p[i])
    return sca.Problem(cp.Maximize(objective), [cp.sum(p_i) <= budget for p_i in p]), p


def main() -> None:
    problem, p = declare(wireless.fir_gains(3, distance=1.5, carriers=4, seed=0), budget=50.0)
    result = problem.solve()
    for p_i in p:
        print(f"{p_i}: powers {result[p_i].round(2)}, prices {result.prices[p_i].round(4)}")
    print(f"sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

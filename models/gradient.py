"""Example 1 of the paper: when nobody keeps any term, the method is a gradient method.

With tau = 0 it is the conditional gradient method (5), and with tau > 0 the proximal gradient method.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(gains: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """The SISO sum rate, wholly linearized."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, nonneg=True, name=f"p{i}") for i in range(links)]
    sum_rate = sum(wireless.siso_rates(gains, p))
    return sca.Problem(cp.Maximize(sca.linearize(sum_rate)), [cp.sum(p_i) <= budget for p_i in p]), p


def main() -> None:
    gains = wireless.fir_gains(4, distance=3, carriers=8, seed=0)
    problem, p = declare(gains, budget=40.0)
    uniform = dict.fromkeys(p, 5.0)
    # The conditional gradient method zigzags between vertices: it gets close, and then runs out of rounds.
    for name, tau, epsilon in [("conditional", 0, 0.5), ("proximal", 0.02, 0.01)]:
        result = problem.solve(start=uniform, tau=tau, step=sca.Diminishing(epsilon), max_iterations=500)
        print(f"{name}: sum rate {result.value:.4f}, {result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

"""Global energy efficiency: the network's sum rate over the power that it consumes."""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(
    gains: np.ndarray, budget: float, circuit: float, loss: float
) -> tuple[sca.Problem, list[cp.Variable]]:
    """The network draws the power `circuit`, plus `loss` times all that it radiates."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, nonneg=True, name=f"p{i}") for i in range(links)]
    sum_rate = sum(wireless.siso_rates(gains, p))
    consumed = circuit + loss * sum(cp.sum(p_i) for p_i in p)
    return sca.Problem(cp.Maximize(sum_rate / consumed), [cp.sum(p_i) <= budget for p_i in p]), p


def main() -> None:
    gains = 100 * wireless.fir_gains(4, distance=2, carriers=8, seed=0)
    problem, p = declare(gains, budget=2.0, circuit=4.0, loss=2.5)
    result = problem.solve()
    print("rates in nats:", wireless.siso_rate_values(gains, p).round(3))
    print("powers:", np.array([result[p_i].sum() for p_i in p]).round(3))
    print(f"efficiency {result.value:.4f} nats per unit of energy")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

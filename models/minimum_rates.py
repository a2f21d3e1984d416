"""Power control with a minimum rate for every link, which is a nonconvex constraint."""

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def declare(gains: np.ndarray, budget: float, minimum: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """`gains` is indexed [receiver, transmitter, carrier], and `minimum` is in nats."""
    links, _, carriers = gains.shape
    p = [cp.Variable(carriers, nonneg=True, name=f"p{i}") for i in range(links)]
    rates = wireless.siso_rates(gains, p)
    constraints = [cp.sum(p_i) <= budget for p_i in p] + [rate >= minimum for rate in rates]
    return sca.Problem(cp.Maximize(sum(rates)), constraints), p


def main() -> None:
    gains = wireless.fir_gains(4, distance=1.5, carriers=4, seed=0)
    for minimum in (0.0, 3.6):
        problem, p = declare(gains, wireless.db_to_linear(25), minimum)
        result = problem.solve()
        rates = wireless.siso_rate_values(gains, p).round(3)
        print(f"at least {minimum} nats: rates {rates}, {result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

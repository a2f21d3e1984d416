"""Max-min fair downlink beamforming: raise the least SINR under one total power budget."""

import cvxpy as cp
import numpy as np

import scamodel as sca


def declare(h: np.ndarray, budget: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """Row `h[k]` is the channel from the base station's antennas to terminal k."""
    terminals, antennas = h.shape
    w = [cp.Variable(antennas, complex=True, name=f"w{k}") for k in range(terminals)]
    sinr = []
    for k in range(terminals):
        heard = [cp.square(cp.abs(h[k] @ w_j)) for w_j in w]
        sinr.append(heard[k] / (1 + sum(heard[:k] + heard[k + 1 :])))
    power = sum(cp.sum_squares(w_k) for w_k in w)
    return sca.Problem(cp.Maximize(cp.min(cp.hstack(sinr))), [power <= budget]), w


def main() -> None:
    h = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j] / np.sqrt(2)
    problem, w = declare(h, budget=10.0)
    result = problem.solve()
    print("powers:", np.array([np.linalg.norm(result[w_k]) ** 2 for w_k in w]).round(3))
    print(f"least SINR {result.value:.4f}, or a rate of {np.log1p(result.value):.4f} nats each")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

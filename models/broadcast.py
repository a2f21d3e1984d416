"""The MIMO interfering broadcast channel of the paper's numerical example 3.

A base station is one user, with a covariance for each of its terminals and one budget. With no argument
this solves seven random cells, where 3 dB is the mean SNR at a cell's corner. With the path of a .mat file
it solves that file's `channel[receive antenna, transmit antenna, terminal, cell]`; see `--help`.
"""

import argparse

import cvxpy as cp
import numpy as np
from scipy.io import loadmat

import scamodel as sca
from scamodel import wireless


def declare(
    H: np.ndarray, serving: np.ndarray, budget: float, weights: np.ndarray | None = None
) -> tuple[sca.Problem, list[cp.Variable]]:
    """`H[k, b]` is the channel from base station b to terminal k, which `serving[k]` serves."""
    terminals, _, _, n = H.shape
    Q = [cp.Variable((n, n), hermitian=True, name=f"Q{k}") for k in range(terminals)]
    stations = {f"station {b}": [Q[k] for k in np.flatnonzero(serving == b)] for b in np.unique(serving)}
    rates = wireless.broadcast_rates(H, Q, serving)
    constraints = [wireless.power_budget(own, budget) for own in stations.values()]
    return sca.Problem(cp.Maximize(wireless.weighted_sum_rate(rates, weights)), constraints, stations), Q


def load(path: str) -> tuple[np.ndarray, np.ndarray]:
    """A file's channels and serving stations. The cells have equally many terminals, listed cell by cell."""
    channel = np.atleast_3d(loadmat(path)["channel"])
    H = channel.reshape(*channel.shape[:3], -1).transpose(2, 3, 0, 1)  # MATLAB drops a last axis of length 1
    terminals, cells = H.shape[:2]
    return H, np.arange(terminals) * cells // terminals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a .mat file, with channels scaled to noise 1")
    parser.add_argument("--power-db", type=float, default=3.0, help="each base station's budget (default 3)")
    parser.add_argument("--weights", type=float, nargs="+", help="one per terminal (default 1)")
    given = parser.parse_args()
    H, serving = load(given.path) if given.path else wireless.seven_cells(3, seed=0)[:2]
    problem, Q = declare(H, serving, wireless.db_to_linear(given.power_db), given.weights)
    result = problem.solve()
    print("rates in nats:", wireless.mimo_rate_values(H, Q, serving=serving).round(3))
    print(f"weighted sum rate {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

"""How often restarts reach known global optima: python -m benchmarks.restarts OPTIMA.npz [starts].

The file holds `gains[draw, rx, tx]`, of which K users take the leading block with 0 <= p <= 1, and for some
K the optima per draw: `sum_rate_K` in bit/s/Hz at noise 0.01, and `efficiency_K`, the sum rate over
1 + 15 sum(p) at noise 1. Matthiesen, Hellings, Jorswieck and Utschick publish such optima, to within 0.01,
with arXiv:1910.07853.
"""

import sys
import time

import cvxpy as cp
import numpy as np

import scamodel as sca
from scamodel import wireless


def compare(gains: np.ndarray, optima: np.ndarray, is_efficiency: bool, starts: int) -> str:
    channel, p = cp.Parameter(gains.shape[1:], nonneg=True), [cp.Variable(bounds=[0, 1]) for _ in gains[0]]
    rate = sum(wireless.siso_rates(channel, p, 1 if is_efficiency else 0.01)) / np.log(2)
    problem = sca.Problem(cp.Maximize(rate / (1 + 15 * sum(p)) if is_efficiency else rate))

    def solved(draw: np.ndarray, count: int) -> float:
        channel.value = draw
        for power in p:
            power.value = None
        return problem.solve(starts=count).value

    solved(gains[0], starts)  # compiling is not timed
    hits, seconds = [], []
    for count in (1, starts):
        began = time.perf_counter()
        values = np.array([solved(draw, count) for draw in gains])
        seconds.append(time.perf_counter() - began)
        hits.append(f"{np.mean(values >= optima - 0.01):.0%}")
    return f"{hits[0]} | {hits[1]} | {seconds[1] / seconds[0]:.1f}"


def main(path: str, starts: str = "40") -> None:
    data = np.load(path)
    print(f"| Problem | Links | 1 start | {starts} starts | Time ratio |\n| --- | --- | --- | --- | --- |")
    for key in (key for key in data if key != "gains"):
        kind, links = key.rsplit("_", 1)
        gains = data["gains"][:, : int(links), : int(links)]
        cells = compare(gains, data[key], kind == "efficiency", int(starts))
        print(f"| {kind.replace('_', ' ')} | {links} | {cells} |")


if __name__ == "__main__":
    main(*sys.argv[1:])

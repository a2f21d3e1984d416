"""Success rate, value and time of scamodel and DCCP on five problems that both accept.

Run `python -m benchmarks.dccp_peer`. DCCP is an optional peer, in the extra `peers`. Both solvers get the
same CVXPY problem and the same seeded start, with their default options, and each point is judged here.
"""

import argparse
import importlib
import time
import warnings
from collections import Counter
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import scamodel  # noqa: F401  (registers method="sca")
from benchmarks.measuring import print_table

METHODS = {"scamodel": "sca", "DCCP": "dccp"}
FEASIBLE = 1e-4  # the largest violation that counts as none; all five problems have data of order 1
NEAR = 0.01  # a success is feasible and this close, relatively, to the best value that any run found


def circle_packing(size: int) -> cp.Problem:
    """The largest `size` equal circles in a unit square."""
    centres, radius = cp.Variable((size, 2)), cp.Variable()
    apart = [cp.norm(centres[i] - centres[j]) >= 2 * radius for i, j in combinations(range(size), 2)]
    return cp.Problem(cp.Maximize(radius), [centres >= radius, centres <= 1 - radius, *apart])


def boolean_least_squares(size: int) -> cp.Problem:
    """Detect symbols of +1 or -1 in noise."""
    rng, symbols = np.random.default_rng(0), 2 * size
    A, x = rng.normal(size=(symbols, symbols)), cp.Variable(symbols)
    y = A @ rng.choice([-1, 1], symbols) + rng.normal(size=symbols)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - y)), [cp.square(x) == 1])


def path_planning(size: int) -> cp.Problem:
    """The shortest path of equal steps across a unit square, with its points outside three discs."""
    steps = 2 * size
    points, length = cp.Variable((steps + 1, 2)), cp.Variable()
    constraints = [points[0] == 0, points[steps] == 1]
    constraints += [cp.norm(points[k + 1] - points[k]) <= length / steps for k in range(steps)]
    for centre in np.array([[0.25, 0.3], [0.6, 0.5], [0.7, 0.85]]):
        constraints += [cp.norm(points[k] - centre) >= 0.15 for k in range(1, steps)]
    return cp.Problem(cp.Minimize(length), constraints)


def multicast_beamforming(size: int) -> cp.Problem:
    """The least power that gives every terminal an SNR of 1. DCCP needs the complex numbers as real pairs."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2 * size, 4)) / np.sqrt(2)
    w = cp.Variable(8)
    heard = [cp.sum_squares(np.block([[a, -b], [b, a]]) @ w) for a, b in zip(real, imaginary)]
    return cp.Problem(cp.Minimize(cp.sum_squares(w)), [power >= 1 for power in heard])


def power_control(size: int) -> cp.Problem:
    """The sum rate of `size` links. DCCP needs the difference of logarithms split by an epigraph."""
    direct = np.diag(np.random.default_rng(0).uniform(5, 15, size))
    cross = np.random.default_rng(1).exponential(size=(size, size)) * (1 - np.eye(size))
    p, loss = cp.Variable(size), cp.Variable()
    received = cp.sum(cp.log(1 + (direct + cross) @ p))
    # loss >= 0 is implied, but without it DCCP's first subproblems are unbounded.
    constraints = [cp.sum(cp.log(1 + cross @ p)) <= loss, loss >= 0, p >= 0, p <= 1]
    return cp.Problem(cp.Maximize(received - loss), constraints)


# Each problem, with the interval from which the entries of its starts are drawn.
PROBLEMS: dict[Callable[[int], cp.Problem], tuple[float, float]] = {
    circle_packing: (0, 1),
    boolean_least_squares: (-1, 1),
    path_planning: (0, 1),
    multicast_beamforming: (-1, 1),
    power_control: (0, 1),
}


class Attempt(NamedTuple):
    """`value` is NaN unless the point is feasible. `seconds` is CPU time, compilation included."""

    value: float
    seconds: float
    status: str


def attempt(problem: cp.Problem, method: str, interval: tuple[float, float], seed: int) -> Attempt:
    rng = np.random.default_rng(seed)
    for variable in problem.variables():
        variable.value = rng.uniform(*interval, variable.shape)
    began = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(method=method)
    except Exception as error:  # Either solver's failure is a result, and is listed by name.
        return Attempt(np.nan, time.process_time() - began, type(error).__name__)
    seconds = time.process_time() - began
    is_feasible = all(variable.value is not None for variable in problem.variables()) and all(
        np.max(constraint.violation()) <= FEASIBLE for constraint in problem.constraints
    )
    return Attempt(problem.objective.value if is_feasible else np.nan, seconds, str(problem.status))


def compare(declare: Callable[[int], cp.Problem], size: int, starts: int) -> list[list[str]]:
    """One table row for each solver."""
    attempts = {
        name: [attempt(declare(size), method, PROBLEMS[declare], seed) for seed in range(starts)]
        for name, method in METHODS.items()
    }
    pick = max if isinstance(declare(size).objective, cp.Maximize) else min
    feasible = {name: [a.value for a in own if np.isfinite(a.value)] for name, own in attempts.items()}
    best = pick((value for own in feasible.values() for value in own), default=np.nan)
    return [
        [
            declare.__name__.replace("_", " ") + f" ({pick.__name__})",
            name,
            f"{len(values) / starts:.0%}",
            f"{sum(abs(value - best) <= NEAR * abs(best) for value in values) / starts:.0%}",
            f"{np.median(values):.5g}" if values else "none",
            f"{pick(values):.5g}" if values else "none",
            f"{np.median([a.seconds for a in attempts[name]]):.2f}",
            ", ".join(f"{n} {status}" for status, n in Counter(a.status for a in attempts[name]).items()),
        ]
        for name, values in feasible.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dccp_peer", description=__doc__)
    parser.add_argument("--starts", type=int, default=20, help="starts for each problem (default 20)")
    parser.add_argument("--size", type=int, default=10, help="circles or links; others scale (default 10)")
    given = parser.parse_args()
    if given.starts < 1 or given.size < 2:
        parser.error("--starts must be at least 1, and --size at least 2.")
    try:
        importlib.import_module("dccp")  # registers method="dccp"
    except ModuleNotFoundError:
        parser.exit(1, 'DCCP is not installed. Run: pip install -e ".[peers]"\n')
    rows = [row for declare in PROBLEMS for row in compare(declare, given.size, given.starts)]
    header = ["Problem", "Solver", "Feasible", "Success", "Median", "Best", "Median CPU s", "Status"]
    title = f"Size {given.size}, {given.starts} starts. Success: feasible, and within {NEAR:.0%} of the best."
    print_table(header, rows, title)


if __name__ == "__main__":
    main()

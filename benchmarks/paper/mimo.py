"""Numerical example 2: MIMO links with four antennas at each end, for Tables I and II."""

from collections.abc import Mapping
from itertools import product

import cvxpy as cp
import numpy as np

import scamodel as sca
from benchmarks import rivals
from benchmarks.measuring import print_table
from benchmarks.paper.runs import Study, count, new_study, run_declared, run_rival
from benchmarks.rivals.common import POWER
from scamodel import wireless

ANTENNAS, EPSILON, DISTANCES = 4, 1e-5, (1, 2, 3)
SETTINGS = list(product((10, 50, 100), DISTANCES))
# By tolerance and method, in the order of SETTINGS.
PUBLISHED = {
    1e-6: {
        "SJBR": (169.2, 24.3, 6.9, 115.2, 34.3, 9.3, 114.3, 28.4, 9.7),
        "WMMSE": (169.2, 68.8, 53.3, 138.5, 115.2, 76.7, 154.3, 126.9, 103.2),
        "MDP": (1370.5, 187, 54.4, 4148.5, 1148, 348, 8818, 1904, 704),
    },
    1e-3: {
        "SJBR": (48.6, 9.4, 4.0, 46.9, 12.6, 5.1, 49.7, 12, 5.5),
        "WMMSE": (51.6, 19.2, 14.7, 59.6, 24.9, 16.3, 69.8, 26.0, 19.2),
        "MDP": (429.4, 74.3, 32.8, 1739.5, 465.5, 202, 3733, 882, 442.6),
    },
}


def iteration_counts(draws: Mapping[int, tuple[int, int]], cap: int) -> dict[float, Study]:
    """A study for each tolerance. `draws` maps a number of users to (all draws, those that MDP takes)."""
    studies = {tolerance: new_study() for tolerance in PUBLISHED}
    for users, (all_draws, slow_draws) in draws.items():
        channels = cp.Parameter((users, users, ANTENNAS, ANTENNAS), complex=True)
        Q = [cp.Variable((ANTENNAS, ANTENNAS), hermitian=True) for _ in range(users)]
        budgets = [wireless.power_budget(Q_i, POWER) for Q_i in Q]
        problem = sca.Problem(cp.Maximize(sum(wireless.mimo_rates(channels, Q))), budgets)
        uniform = dict.fromkeys(Q, np.eye(ANTENNAS) * POWER / ANTENNAS)
        for distance, number in product(DISTANCES, range(all_draws)):
            channels.value = H = wireless.rayleigh_channels(users, distance, seed=[2, users, number])
            for tolerance, study in studies.items():
                runs = {
                    "SJBR": run_declared(
                        problem, uniform, tau=0, epsilon=EPSILON, tolerance=tolerance, cap=cap
                    ),
                    "WMMSE": run_rival(rivals.mimo_wmmse, cap, H, tolerance=tolerance, max_iterations=cap),
                }
                if number < slow_draws:
                    runs["MDP"] = run_rival(
                        rivals.mimo_mdp, cap * users, H, tolerance=tolerance, max_rounds=cap
                    )
                for method, run in runs.items():
                    study[method][users, distance].append(run)
    return studies


def print_beside_published(title: str, study: Study, tolerance: float) -> None:
    rows = []
    for setting, runs in study["SJBR"].items():
        published = {name: row[SETTINGS.index(setting)] for name, row in PUBLISHED[tolerance].items()}
        gap = np.mean([run.iterations for run in runs]) / published["SJBR"] - 1
        others = [
            cell for name in ("WMMSE", "MDP") for cell in (count(study[name][setting]), published[name])
        ]
        rows.append([*setting, count(runs), published["SJBR"], f"{gap:+.0%}", *others])
    header = ["Users", "d", "SJBR", "Paper", "Gap", "WMMSE", "Paper", "MDP", "Paper"]
    print_table(header, rows, f"{title}: iterations to accuracy {tolerance:.0e}")

"""Regenerate the paper's Figs. 1 to 3 and Tables I and II. Tables are printed as Markdown."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.paper import cellular, figures, mimo, siso
from benchmarks.paper.runs import estimate, print_rate_gaps, print_study

ROOT = Path(__file__).resolve().parents[2]
EPSILONS = (1e-4, 1e-3, 1e-2, 1e-1, 0.9)


@dataclass(frozen=True)
class Mode:
    """How much to run. A pair of draws is (for most methods, for the slow ones). `cap` counts rounds."""

    folder: Path
    cap: int
    siso_users: tuple[int, ...]
    siso_draws: tuple[int, int]
    epsilon_users: tuple[int, ...]
    epsilon_draws: tuple[int, int]
    mimo_draws: dict[int, tuple[int, int]]
    terminals_per_cell: tuple[int, ...]
    cell_draws: int


QUICK = Mode(
    folder=ROOT / "build" / "paper",
    cap=500,
    siso_users=(5, 10, 20),
    siso_draws=(10, 1),
    epsilon_users=(10,),
    epsilon_draws=(10, 1),
    mimo_draws={10: (10, 2), 50: (3, 1), 100: (2, 1)},
    terminals_per_cell=(2, 5, 10),
    cell_draws=3,
)
FULL = Mode(
    folder=ROOT / "docs" / "images",
    cap=2000,
    siso_users=(5, 10, 20, 30, 50),
    siso_draws=(50, 2),
    epsilon_users=(5, 20),
    epsilon_draws=(50, 2),
    mimo_draws={10: (100, 20), 50: (30, 5), 100: (20, 3)},
    terminals_per_cell=(2, 5, 10, 20),
    cell_draws=20,
)


def figure_1(mode: Mode) -> None:
    study = siso.versus_users(mode.siso_users, *mode.siso_draws, mode.cap)
    print_study("Fig. 1: iterations by users; {} draws, {} for τ = 0 and 50".format(*mode.siso_draws), study)
    print_rate_gaps("Fig. 1", study)
    figures.iterations_by_users(study, mode.folder / "paper_fig1.png")


def figure_2(mode: Mode) -> None:
    draws = "{} draws, {} for the gradient methods".format(*mode.epsilon_draws)
    studies = {}
    for users in mode.epsilon_users:
        studies[users] = siso.versus_epsilon(users, EPSILONS, *mode.epsilon_draws, mode.cap)
        print_study(f"Fig. 2, {users} users: iterations by ε; {draws}", studies[users])
        print_rate_gaps(f"Fig. 2, {users} users", studies[users])
    figures.iterations_by_epsilon(studies, mode.folder / "paper_fig2.png")


def tables(mode: Mode) -> None:
    print()
    for users, (draws, slow_draws) in mode.mimo_draws.items():
        print(f"Tables, {users} users: {draws} draws, {slow_draws} for MDP")
    studies = mimo.iteration_counts(mode.mimo_draws, mode.cap)
    for title, (tolerance, study) in zip(("Table I", "Table II"), studies.items()):
        mimo.print_beside_published(title, study, tolerance)
    print_rate_gaps("Table I, by (users, d)", studies[1e-6])


def figure_3(mode: Mode) -> None:
    study = cellular.versus_terminals(mode.terminals_per_cell, mode.cell_draws, mode.cap)
    print_study(f"Fig. 3: iterations by terminals; {mode.cell_draws} draws", study)
    print_study("Fig. 3: CPU seconds", study, lambda runs: estimate([run.seconds for run in runs], 3))
    print_study("Fig. 3: sum rate in nats", study, lambda runs: estimate([run.rate for run in runs], 1))
    print_rate_gaps("Fig. 3", study)
    figures.time_and_rate(study, mode.folder / "paper_fig3.png")


def main() -> None:
    parts = {"fig1": figure_1, "fig2": figure_2, "tables": tables, "fig3": figure_3}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--full", action="store_true", help="more draws; replaces the figures in docs/images")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run just these parts")
    given = parser.parse_args()
    mode = FULL if given.full else QUICK
    mode.folder.mkdir(parents=True, exist_ok=True)
    print(f"Means ± standard errors. [k/n]: k of n runs were cut off at {mode.cap} rounds.")
    for name in given.only:
        began = time.process_time()
        parts[name](mode)
        print(f"\n{name} took {time.process_time() - began:.0f} s of CPU time.", flush=True)


if __name__ == "__main__":
    main()

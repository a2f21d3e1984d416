"""Numerical example 3: seven cells with four antennas at each end, for Fig. 3."""

from collections.abc import Sequence
from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks import rivals
from benchmarks.paper.runs import Study, new_study, run_declared, run_rival
from benchmarks.rivals.common import POWER
from models import broadcast
from scamodel import wireless

CELLS, ANTENNAS, EPSILON, TOLERANCE = 7, 4, 1e-3, 1e-2


def random_covariances(per_cell: int, rng: np.random.Generator) -> np.ndarray:
    """One for each terminal, such that every base station spends its budget."""
    precoders = rng.normal(size=(CELLS, per_cell, ANTENNAS, ANTENNAS, 2)) @ [1, 1j]
    precoders *= np.sqrt(POWER / (np.abs(precoders) ** 2).sum(axis=(1, 2, 3), keepdims=True))
    return (precoders @ precoders.conj().mT).reshape(-1, ANTENNAS, ANTENNAS)


def versus_terminals(sizes: Sequence[int], draws: int, cap: int) -> Study:
    """`sizes` are terminals per cell. The times leave out declaring and compiling, done once per size."""
    study = new_study()
    for per_cell in sizes:
        serving = np.repeat(np.arange(CELLS), per_cell)
        channels = cp.Parameter((len(serving), CELLS, ANTENNAS, ANTENNAS), complex=True)
        problem, Q = broadcast.declare(channels, serving, POWER)
        for number in range(draws):
            rng = np.random.default_rng([3, per_cell, number])
            channels.value = H = wireless.seven_cells(per_cell, seed=rng).channels
            start = random_covariances(per_cell, rng)
            sjbr = partial(
                run_declared, problem, dict(zip(Q, start)), tau=0, epsilon=EPSILON, tolerance=TOLERANCE
            )
            if number == 0:
                sjbr(cap=1)  # compiles
            study["SJBR"][len(serving)].append(sjbr(cap=cap))
            options = {"start": start, "tolerance": TOLERANCE, "max_iterations": cap}
            study["WMMSE"][len(serving)].append(run_rival(rivals.broadcast_wmmse, cap, H, serving, **options))
    return study

"""Runs of one method on one draw, and their averages as Markdown tables."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import scamodel as sca
from benchmarks.measuring import print_table
from benchmarks.rivals import Outcome


class Run(NamedTuple):
    """`seconds` is CPU time. A capped run was cut off, so its count is a lower bound."""

    iterations: int
    rate: float
    seconds: float
    is_capped: bool


# By method and then by setting, one run for each draw. Draw k is the same channel for every method.
Study = dict[str, dict[Any, list[Run]]]


def new_study() -> Study:
    return defaultdict(lambda: defaultdict(list))


def run_declared(
    problem: sca.Problem, start: dict, *, tau: float, epsilon: float, tolerance: float, cap: int
) -> Run:
    """Algorithm 1 with step rule (19) and the paper's stop."""
    began = time.process_time()
    step, stop = sca.Diminishing(epsilon), sca.ObjectiveChange(tolerance)
    result = problem.solve(start=start, tau=tau, step=step, stop=stop, max_iterations=cap)
    return Run(result.iterations, result.value, time.process_time() - began, result.iterations >= cap)


def run_rival(rival: Callable[..., Outcome], cap: int, *data: Any, **options: Any) -> Run:
    """`cap` is the count at which `options` make the rival give up."""
    began = time.process_time()
    outcome = rival(*data, **options)
    return Run(outcome.iterations, outcome.rate, time.process_time() - began, outcome.iterations >= cap)


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """The mean and its standard error, which one value does not have."""
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(np.mean(values)), float(error)


def estimate(values: Sequence[float], digits: int) -> str:
    mean, error = (round(number, digits) + 0.0 for number in mean_and_error(values))  # + 0.0 clears -0.0
    return f"{mean:.{digits}f}" + (f" ± {error:.{digits}f}" if len(values) > 1 else "")


def count(runs: list[Run]) -> str:
    """The mean count, marked with how many runs were cut off."""
    text, capped = estimate([run.iterations for run in runs], 1), sum(run.is_capped for run in runs)
    return f"≥ {text} [{capped}/{len(runs)}]" if capped else text


def print_study(title: str, study: Study, cell: Callable[[list[Run]], str] = count) -> None:
    rows = [[method, *map(cell, by_setting.values())] for method, by_setting in study.items()]
    print_table(["Method", *study["SJBR"]], rows, title)


def print_rate_gaps(title: str, study: Study) -> None:
    """Each method's sum rate against SJBR's on the same draws."""
    rows = []
    for method, by_setting in study.items():
        if method != "SJBR":
            pairs = [zip(runs, study["SJBR"][setting]) for setting, runs in by_setting.items()]
            gaps = [[100 * (run.rate / base.rate - 1) for run, base in draws] for draws in pairs]
            rows.append([method, *(estimate(gap, 3) for gap in gaps)])
    print_table(["Method", *study["SJBR"]], rows, f"{title}: sum rate above SJBR's, in percent")

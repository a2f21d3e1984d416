"""Stopping rules, and the status that a run has earned."""

import math
from dataclasses import dataclass

import numpy as np

from scamodel.iteration.schedules import Round
from scamodel.iteration.space import Lanes
from scamodel.iteration.steps import require_between

FEASIBLE = 1e-6  # the relative violation that counts as none
ACCEPTABLE = 1e-4  # the residual that counts as converged once round-off allows no better


class StopRule:
    def is_met(self, found: Round, residual: Lanes, change: Lanes) -> Lanes:
        """Whether to stop after this round. `change` is that of the objective, in magnitude."""
        raise NotImplementedError

    def is_stationary(self, found: Round, residual: Lanes) -> Lanes:
        """Whether a run that this rule stopped may be called converged."""
        raise NotImplementedError

    @property
    def needs_proof(self) -> bool:
        """Whether only a plain round, not an extrapolated one, can meet the rule."""
        return False


@dataclass(frozen=True)
class Stationarity(StopRule):
    """The default: stop when `result.residual` is at most `tolerance`.

    The residual's square is about the relative gain that one more round could bring.
    """

    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        require_between("tolerance", self.tolerance, 0, 1)

    def is_met(self, found: Round, residual: Lanes, change: Lanes) -> Lanes:
        return residual <= self.tolerance

    def is_stationary(self, found: Round, residual: Lanes) -> Lanes:
        return residual <= self.tolerance

    @property
    def needs_proof(self) -> bool:
        return True


@dataclass(frozen=True)
class ObjectiveChange(StopRule):
    """The paper's rule: stop when a round changes the objective by less than `tolerance`, in its own units.

    A tiny step or a huge tau also makes the change small. The run is "converged" only if the users'
    models agree that little is left to gain, and "stalled" otherwise.
    """

    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        require_between("tolerance", self.tolerance, 0, math.inf)

    def is_met(self, found: Round, residual: Lanes, change: Lanes) -> Lanes:
        return (change < self.tolerance) & (found.length > 0)

    def is_stationary(self, found: Round, residual: Lanes) -> Lanes:
        left = residual**2 * found.tally.sensitivity
        return (residual <= ACCEPTABLE) | ((residual <= 0.05) & (np.abs(left) <= 1000 * self.tolerance))


def describe(status: str, residual: float) -> str:
    """One sentence on a status, with advice."""
    measure = f"residual {residual:.1e}"
    return {
        "converged": f"Reached a stationary point ({measure}).",
        "running": f"Still iterating ({measure}).",
        "iteration_limit": f"Stopped at the iteration limit ({measure}). Raise max_iterations, or go on with start=result.",
        "time_limit": f"Stopped at the time limit ({measure}). Go on with start=result.",
        "interrupted": f"Interrupted ({measure}). This is the best point so far; go on with start=result.",
        "stalled": (
            f"Progress ended away from a stationary point ({measure}). Try the default step and tau, a tighter "
            "stop or another start, and check for a linearized term with a kink or a domain's edge here."
        ),
        "unbounded": "The objective improves without end, or the variables grow without bound. Add a budget or a bound.",
    }[status]

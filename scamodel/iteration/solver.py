"""A whole solve of a lowered model, free of CVXPY objects: starts, runs, and the choice of the best."""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from scamodel.algebra.nodes import Node
from scamodel.algebra.signs import Signs
from scamodel.errors import Error, InfeasibleError, SolveError
from scamodel.evaluation.layout import Layout
from scamodel.iteration.checks import check_data
from scamodel.iteration.compiled import Compiled
from scamodel.iteration.local import LocalPoint, LocalSpace
from scamodel.iteration.loop import Loop, Observer, Run
from scamodel.iteration.options import Options
from scamodel.iteration.penalty import Penalty
from scamodel.iteration.proximal import Metric, Proximal, given_weights, initial_base, require_curvature
from scamodel.iteration.signalling import Network
from scamodel.iteration.stopping import FEASIBLE
from scamodel.responses.group import Solvers
from scamodel.iteration.zoom import MOST_ZOOMS, zoomed
from scamodel.responses.template import Template
from scamodel.structure.analysis import Structure
from scamodel.structure.model import Model, Values

_MOST_LANES, _MOST_NUMBERS = 64, 20_000  # beyond these, more starts side by side gain nothing
_SPARE_STARTS = 4  # tried before a nonconvex constraint is called infeasible
_MOST_VARIANTS = 8
CUT_SHORT = ("interrupted", "time_limit")  # after these, no further start is tried


@dataclass
class Outcome:
    """A run in the declared problem's terms. It holds only numbers and text, so it can leave a worker.

    Attributes:
        history: Columns: value, residual, step, seconds.
        failure: The message of the error, for the statuses "infeasible" and "failed".
    """

    status: str
    point: np.ndarray
    value: float
    residual: float
    violation: float
    history: np.ndarray
    spread: np.ndarray
    failure: str = ""


@contextmanager
def quietly() -> Iterator[None]:
    """Without NumPy's warnings, since NaN marks what lies outside a domain, and without garbage collection,
    whose passes over a large model's nodes would make compiling grow faster than the model."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        if was_enabled:
            gc.enable()


class _Consulted(Values):
    """Parameter values that note which of them are looked up."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.leaves: set[Node] = set()

    def __getitem__(self, leaf: Node) -> np.ndarray:
        self.leaves.add(leaf)
        return super().__getitem__(leaf)


class _Variant:
    """The model as analysed at one pattern of signs of the parameters."""

    def __init__(self, model: Model, parameters: Values) -> None:
        self._consulted = _Consulted(parameters)
        self.structure = Structure(model, self._consulted)
        self.compiled: Compiled | None = None

    def fits(self, signs: Signs) -> bool:
        """Whether a new analysis would find the same. One that merely stays valid may keep fewer terms, and
        an answer would then depend on what was solved before."""
        known = self.structure.curvature.signs
        return all(known.facts(leaf) == signs.facts(leaf) for leaf in self._consulted.leaves)


class Solver:
    """Compiles once for each pattern of those parameters' signs that the structure rests on."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(variable for owned in model.users.values() for variable in owned)
        self._variants: deque[_Variant] = deque(maxlen=_MOST_VARIANTS)
        self._solvers: dict[Template, Solvers] = {}

    def _variant(self, parameters: Values) -> _Variant:
        check_data(self.model, parameters)
        signs = Signs({}, parameters)
        variant = next((known for known in self._variants if known.fits(signs)), None)
        if variant is None:
            with quietly():
                variant = _Variant(self.model, parameters)
            self._variants.appendleft(variant)
        return variant

    def structure(self, parameters: Values) -> Structure:
        return self._variant(parameters).structure

    def compile(self, parameters: Values, options: Options) -> Compiled:
        variant = self._variant(parameters)
        with quietly():
            if variant.compiled is None:
                variant.compiled = Compiled(variant.structure, self.layout)
                variant.compiled.solvers = self._solvers
            variant.compiled.bind(parameters, options.settings)
        return variant.compiled

    def solve(
        self,
        parameters: Values,
        options: Options,
        given: np.ndarray | None = None,
        observer: Observer | None = None,
        run_all: Callable[[Compiled, Options, list[np.ndarray], float], list[Outcome]] | None = None,
    ) -> Outcome:
        """The best outcome of all starts. `given` holds a start, with NaN where it is to be filled in.

        `run_all` takes the place of running the batches of starts here, one after the other.
        """
        began = time.perf_counter()
        compiled = self.compile(parameters, options)

        def run(points: np.ndarray, options: Options) -> list[Outcome]:
            lanes = 1 if observer else lanes_for(compiled, options)
            batches = [points[first : first + lanes] for first in range(0, len(points), lanes)]
            if run_all is not None:
                return run_all(compiled, options, batches, began)
            outcomes: list[Outcome] = []
            for batch in batches:
                outcomes += run_batch(compiled, options, batch, began, observer)
                if outcomes[-1].status in CUT_SHORT:
                    break
            return outcomes

        with np.errstate(all="ignore"):
            starts = compiled.starts(options.settings)
            points = first_point(compiled, options, given)
            if options.starts > 1:
                points = np.concatenate([points, starts.varied(options.seed, options.starts - 1)])
            outcomes = run(points, options)
            for spare in range(_SPARE_STARTS):
                if any(outcome.status != "infeasible" for outcome in outcomes):
                    break
                point = starts.varied(options.seed + spare, 1) if spare else points[:1]
                outcomes += run(point, replace(options, is_urgent=True))
            return _refined(compiled, options, best_of(outcomes, self.model.sense), began, observer)


def _refined(
    compiled: Compiled, options: Options, outcome: Outcome, began: float, observer: Observer | None
) -> Outcome:
    """The outcome, continued in finer units for as long as its answer calls for them."""
    for depth in range(MOST_ZOOMS):
        left = options.max_iterations - len(outcome.history) + 1
        finer = (
            zoomed(compiled, options.settings, outcome.point)
            if outcome.status in ("converged", "stalled")
            else None
        )
        if finer is None:
            break
        compiled, earlier, is_final = finer, outcome, False
        (outcome,) = run_batch(
            finer, replace(options, max_iterations=left), outcome.point[None], began, observer
        )
        if outcome.failure:
            return earlier if depth else replace(earlier, status="stalled")
        # An answer at zero can be looked at ever more closely, until round-off wins.
        if outcome.status == "stalled" and (depth or outcome.residual <= 1e-2):
            is_final, outcome = True, replace(outcome, status=earlier.status, residual=earlier.residual)
        spread = np.where(earlier.spread == earlier.value, outcome.value, earlier.spread)
        outcome = replace(outcome, history=np.vstack([earlier.history[:-1], outcome.history]), spread=spread)
        outcome.history[len(earlier.history) - 1, 2] = earlier.history[-1, 2]
        if is_final:
            break
    return outcome


def first_point(compiled: Compiled, options: Options, given: np.ndarray | None) -> np.ndarray:
    starts = compiled.starts(options.settings)
    if given is None:
        return starts.default(options.seed)
    point = (
        np.where(np.isnan(given), starts.default(options.seed), given)
        if np.isnan(given).any()
        else given[None]
    )
    return starts.projected(compiled.layout.project(point))


def lanes_for(compiled: Compiled, options: Options) -> int:
    """How many starts to run side by side."""
    is_plain = options.schedule == "jacobi" and not (
        options.has_metric or options.signalling or options.inexact
    )
    if not is_plain or not compiled.engine(options.settings).is_batched:
        return 1
    return max(1, min(_MOST_LANES, _MOST_NUMBERS // compiled.layout.size))


def local_space(
    compiled: Compiled, options: Options, points: np.ndarray, began: float
) -> tuple[LocalSpace, LocalPoint]:
    """The space of one run, and its start: `points`, moved into the objective's domain where needed."""
    engine, layout, users = compiled.engine(options.settings), compiled.layout, compiled.structure.model.users
    evaluation = engine.evaluate(np.clip(points, engine.least, engine.most))
    is_outside = ~(np.isfinite(evaluation.objective) & np.isfinite(evaluation.rows).all(axis=1))
    if is_outside.any():
        points = evaluation.point.copy()
        for lane in np.flatnonzero(is_outside):
            points[lane] = compiled.starts(options.settings).inside_domain(points[[lane]], options.seed)
        evaluation = engine.evaluate(points)
    given = given_weights(options, users, layout)
    if options.least_curvature and not options.has_metric:
        require_curvature(given.min(), options.least_curvature)
    reference = compiled.reference
    base = initial_base(evaluation, reference)
    is_newton = isinstance(options.metric, str) and options.metric == "newton"
    space = LocalSpace(
        engine, compiled.units, Proximal(given, engine.is_curved, base), reference,
        np.full(len(points), 1e-3 if is_newton else 1.0),
        stage_engines=lambda schedule: compiled.stages(options.settings, schedule),
        deadline=np.inf if options.time_limit is None else began + options.time_limit,
    )  # fmt: skip
    if engine.soft:
        position = {limit: k for k, limit in enumerate(compiled.structure.limits)}
        rows = compiled.feasibility.row_numbers([position[limit] for limit in engine.soft])
        space.penalty = Penalty(
            engine.is_equality, compiled.units.rows[rows], reference, evaluation.rows, options.is_urgent
        )
    if options.has_metric:
        space.metric = Metric(options, users, layout)
    if options.signalling is not None:
        space.network = Network(options.signalling, options.seed, layout, compiled.block_of)
    return space, LocalPoint(evaluation.point, {engine.pricer: evaluation})


def run_batch(
    compiled: Compiled, options: Options, points: np.ndarray, began: float, observer: Observer | None = None
) -> list[Outcome]:
    with np.errstate(all="ignore"):
        space, start = local_space(compiled, options, points, began)
        runs = Loop(space, start, options, began, observer).run()
        if runs[0].status == "failed" and space.penalty is not None and space.penalty.is_strained:
            is_missed = compiled.violations(runs[0].point[None]).max() > FEASIBLE
            runs = [replace(runs[0], status="infeasible", error=None)] if is_missed else runs
        return outcomes_of(compiled, runs)


def outcomes_of(compiled: Compiled, runs: Sequence[Run]) -> list[Outcome]:
    sense, outcomes = compiled.structure.model.sense, []
    for run, missed in zip(runs, compiled.violations(np.array([run.point for run in runs]))):
        history, violation = run.history.copy(), float(missed.max(initial=0))
        history[:, 0] = sense * (history[:, 0] + compiled.offset)
        value = sense * (run.objective + compiled.offset)
        is_false = run.status == "converged" and (violation > FEASIBLE or compiled.is_at_pole(run.point))
        status = "stalled" if is_false else run.status
        if status == "stalled" and missed[compiled.is_soft].max(initial=0) > 100 * FEASIBLE:
            status = "infeasible"
        failure = _failure(compiled, run, missed) if status in ("infeasible", "failed") else ""
        outcomes.append(
            Outcome(status, run.point, value, run.residual, violation, history, np.array([value]), failure)
        )
    return outcomes


def _failure(compiled: Compiled, run: Run, missed: np.ndarray) -> str:
    if run.error is not None:
        advice = (
            "Give it a positive tau."
            if run.error.verdict == "unbounded"
            else "Try another solver=, or check its data."
        )
        return (
            f"The subproblem of {run.error.block.label} was not solved in iteration {len(run.history)} "
            f"({run.error.attempts}). {advice} The error's .result is the last good iterate."
        )
    conditions = compiled.feasibility.conditions
    worst = [
        ("" if conditions[k].source is None else f"constraints[{conditions[k].source}], ")
        + f"{conditions[k]}, by {missed[k]:.1%}"
        for k in np.argsort(-missed)[:3]
        if missed[k] > FEASIBLE
    ]
    return (
        "No feasible point was found. At the least violation reached, these are missed most: "
        f"{'; '.join(worst)}. This is a local verdict, since the constraints are not convex: relax them, or "
        "try more starts= or a start=."
    )


def best_of(outcomes: Sequence[Outcome], sense: int) -> Outcome:
    """The best feasible outcome, with every start's value as its spread. If there is none, the error."""
    usable = [outcome for outcome in outcomes if not outcome.failure]
    if not usable:
        worst = min(outcomes, key=lambda outcome: (outcome.status != "failed", outcome.violation))
        error: Error = (
            SolveError(worst.failure) if worst.status == "failed" else InfeasibleError(worst.failure)
        )
        if isinstance(error, SolveError):
            error.result = replace(worst, status="stalled")
        raise error
    best = min(usable, key=lambda outcome: (max(outcome.violation, FEASIBLE), sense * outcome.value))
    ties = [
        o
        for o in usable
        if o.status == "converged" and sense * (o.value - best.value) <= 1e-9 * abs(best.value)
    ]
    best = (
        best
        if best.status == "converged" or not ties
        else min(ties, key=lambda outcome: sense * outcome.value)
    )
    spread = np.array(
        [np.nan if outcome.failure or outcome.violation > FEASIBLE else outcome.value for outcome in outcomes]
    )
    cut_short = [outcome.status for outcome in outcomes if outcome.status in CUT_SHORT]
    return replace(best, spread=spread, status=cut_short[0] if cut_short else best.status)

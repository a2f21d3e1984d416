"""The loop of Algorithms 1 to 3, for one start or several side by side."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scamodel.iteration.adaptive import Extrapolation
from scamodel.iteration.options import Options
from scamodel.iteration.schedules import Round, play
from scamodel.iteration.space import Lanes, Point, Space, between
from scamodel.iteration.steps import Armijo
from scamodel.iteration.stopping import ACCEPTABLE, FEASIBLE
from scamodel.responses.conic import SubproblemError

_BOUNDLESS = 1e30  # the squared growth of the variables that counts as unbounded
_TUNING = 1e-10, 1e14
_PATIENCE = 6  # rounds without progress, at a conic solver's accuracy, before a run ends


@dataclass
class Run:
    """How one start ended. Beside the public statuses there are "infeasible" and "failed".

    Attributes:
        history: Columns: objective to minimize (without its constant), residual, step, seconds.
    """

    status: str
    point: np.ndarray
    objective: float
    residual: float
    history: np.ndarray
    error: SubproblemError | None = None


Observer = Callable[[Callable[[], Run], list[np.ndarray]], bool]  # (the run so far, its history) -> stop?


class Loop:
    def __init__(
        self, space: Space, start: Point, options: Options, began: float, observer: Observer | None = None
    ) -> None:
        self._space, self._options, self._began, self._observer = space, options, began, observer
        self._point = self._best = start
        self._objective, self._violation = space.report(start)
        self._best_score = self._objective, self._violation
        lanes = space.lanes
        self._residual = np.full(lanes, np.inf)
        self._rows = [np.column_stack([self._objective, self._residual, np.zeros(lanes), self._clock()])]
        self._runs: dict[int, Run] = {}
        self._is_done, self._must_be_plain = np.zeros(lanes, dtype=bool), np.zeros(lanes, dtype=bool)
        self._record, self._idle_rounds, self._refusals = (
            np.full(lanes, np.inf),
            np.zeros(lanes),
            np.zeros(lanes),
        )
        self._first_growth: Lanes | None = None
        self._extrapolation = Extrapolation(space, options.schedule) if options.step is None else None

    def run(self) -> list[Run]:
        options, ending, error = self._options, "iteration_limit", None
        rule = options.step or Armijo()
        try:
            for iteration, length in zip(range(options.max_iterations), rule.lengths()):
                if options.time_limit is not None and self._clock()[0] >= options.time_limit:
                    raise TimeoutError
                self._space.begin_round(
                    self._point, options.accuracy(iteration, length, float(self._residual.min()))
                )
                if self._extrapolation is not None:
                    found = self._extrapolation.advance(self._point, self._must_be_plain, self._is_done)
                else:
                    nobody = np.zeros(self._space.lanes, dtype=bool)
                    found = play(
                        options.schedule, self._space, self._point, rule.move(length), nobody, self._is_done
                    )
                self._conclude(found)
                wants_stop = self._observer and self._observer(
                    lambda: self._ended(0, "running", self._point), self._rows
                )
                if self._is_done.all():
                    break
                if wants_stop:
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            ending = "interrupted"
        except TimeoutError:
            ending = "time_limit"
        except SubproblemError as failure:
            ending, error = "failed", failure
        self._finish(~self._is_done, ending, self._point if ending == "iteration_limit" else self._best)
        for run in self._runs.values():
            run.error = error if run.status == "failed" else None
        return [self._runs[lane] for lane in range(self._space.lanes)]

    def _clock(self) -> Lanes:
        return np.full(self._space.lanes, time.perf_counter() - self._began)

    def _conclude(self, found: Round) -> None:
        """Take a round's point, and end the lanes that are done."""
        space, tally, stop = self._space, found.tally, self._options.stop
        objective, violation = space.report(found.point)
        self._first_growth = np.maximum(tally.growth, 1) if self._first_growth is None else self._first_growth
        is_unbounded = (objective == -np.inf) | (
            (tally.growth > _BOUNDLESS * self._first_growth) & (objective < self._rows[0][:, 0])
        )
        if is_unbounded.any():
            self._finish(is_unbounded & ~self._is_done, "unbounded", self._point)
        is_rejected = found.is_guess & (found.length == 0)
        residual = tally.residual(space.reference)
        if found.is_guess.any():  # beyond the feasible set, a model may predict less than was then gained
            gained = np.sqrt(np.abs(self._objective - objective) / tally.scale(space.reference))
            residual = np.where(found.is_guess, np.fmax(residual, 0.1 * gained), residual)
        change = np.abs(objective - self._objective)
        self._point, self._objective, self._violation = found.point, objective, violation
        self._residual = np.where(is_rejected, self._residual, residual)
        self._rows[0][:, 1] = residual if len(self._rows) == 1 else self._rows[0][:, 1]
        self._rows.append(np.column_stack([objective, self._residual, found.length, self._clock()]))
        self._keep_best()
        has_room = self._retune(found)

        is_settled = (violation <= FEASIBLE) & (tally.slack == 0)
        is_met = stop.is_met(found, residual, change) & ~is_rejected
        is_stuck = ~found.is_guess & (found.length == 0) & (self._options.signalling is None)
        self._refusals = np.where(is_stuck, self._refusals + 1, 0)
        self._idle_rounds = np.where(self._residual < 0.7 * self._record, 0, self._idle_rounds + 1)
        self._record = np.minimum(self._record, np.where(self._idle_rounds == 0, self._residual, np.inf))
        is_blurred = (tally.cvxpy > 0) & (self._idle_rounds >= _PATIENCE) & (self._residual <= ACCEPTABLE)
        self._must_be_plain = found.is_guess & ((is_met & stop.needs_proof) | is_blurred)
        is_met &= ~self._must_be_plain
        if not (is_met | is_stuck | is_blurred | (tally.stuck_slack > 0)).any():
            return
        is_sharp = (
            (is_stuck | is_blurred) & ~found.is_guess & (residual <= ACCEPTABLE) & (tally.doubt <= 1e-10)
        )
        is_hopeless = is_stuck & (~has_room | (self._refusals > 4)) & (tally.doubt <= 1e-10)
        for lanes, status in (
            (is_settled & ((is_met & stop.is_stationary(found, residual)) | is_sharp), "converged"),
            (
                (tally.stuck_slack > 0) & (violation > FEASIBLE) & (is_stuck | is_met | (residual <= 1e-3)),
                "infeasible",
            ),
            ((is_met & is_settled) | (is_hopeless & (tally.slack == 0)), "stalled"),
        ):
            self._finish(lanes & ~self._is_done, status, self._point)

    def _retune(self, found: Round) -> Lanes:
        """Move the self-tuning weights towards the curvature that the models missed. True where there are any."""
        space, tally = self._space, found.tally
        has_room = tally.bend > 0
        if not has_room.any():
            return has_room
        taken = np.where(found.is_guess, 1, found.length)
        predicted = taken * tally.gain
        missed = 2 * (predicted - found.decrease) / (taken**2 * tally.bend)
        noise = np.where(tally.cvxpy > 0, 1e-8, 1e-13) * tally.scale(space.reference)
        is_plain = ~found.is_guess & has_room & (tally.gain > noise)
        is_shortened = (taken < 1) & (self._options.step is None or isinstance(self._options.step, Armijo))
        is_weak = is_plain & (is_shortened | (found.decrease < 0.25 * predicted))
        is_strong = has_room & (tally.gain > noise) & (missed < 0.3) & is_plain
        factor = np.where(is_weak, np.clip(np.nan_to_num(missed, nan=100), 2, 1e3), 1)
        factor = np.where(is_strong & ~is_weak, np.clip(2 * missed, 0.1, 1), factor)
        tuned = np.clip(space.tuning * factor, *_TUNING)
        if self._extrapolation is not None:  # the map has changed, unless the weights hardly matter
            self._extrapolation.forget(tally.bend * np.abs(tuned / space.tuning - 1) > 0.1 * tally.gain)
        space.tuning[:] = tuned
        return has_room

    def _keep_best(self) -> None:
        objective, violation = self._best_score
        missed, least = np.maximum(self._violation, FEASIBLE), np.maximum(violation, FEASIBLE)
        is_better = (missed < least) | ((missed == least) & (self._objective <= objective))
        self._best = between(self._space, self._best, self._point, is_better.astype(float))
        self._best_score = (
            np.where(is_better, self._objective, objective),
            np.where(is_better, self._violation, violation),
        )

    def _ended(self, lane: int, status: str, point: Point) -> Run:
        history = np.array([rows[lane] for rows in self._rows])
        objective = self._objective if point is self._point else self._best_score[0]
        return Run(
            status,
            self._space.array(point)[lane],
            float(objective[lane]),
            float(self._residual[lane]),
            history,
        )

    def _finish(self, lanes: Lanes, status: str, point: Point) -> None:
        for lane in np.flatnonzero(lanes):
            self._runs[int(lane)] = self._ended(int(lane), status, point)
        self._is_done = self._is_done | lanes

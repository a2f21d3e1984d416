"""The space of one run, with its points in this process."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from scamodel.evaluation.pricing import Evaluation, Pricer
from scamodel.iteration.metric import Metric
from scamodel.iteration.penalty import Penalty
from scamodel.iteration.proximal import Proximal
from scamodel.iteration.signalling import Network
from scamodel.iteration.space import Lanes, Reference, Reply, Tally
from scamodel.iteration.units import Units, sizes_of
from scamodel.responses.conic import SubproblemError
from scamodel.responses.engine import Engine
from scamodel.responses.group import Answer, Frame
from scamodel.responses.template import EXACT

_RUNAWAY = 1e6  # a move of this many times a variable's size means that nothing holds it
_ROUND_OFF = 1e-15  # a relative move this small is lost, and must not pass for none


@dataclass(eq=False)
class LocalPoint:
    """Numbers of shape (lanes, size), with what has been evaluated at them."""

    numbers: np.ndarray
    evaluations: dict[Pricer, Evaluation] = field(default_factory=dict)


@dataclass
class LocalSpace:
    """See `Space`. Only the numbers of the engine's blocks are answered for and tallied."""

    engine: Engine
    units: Units
    proximal: Proximal
    reference: Reference
    tuning: Lanes
    penalty: Penalty | None = None
    metric: Metric | None = None
    network: Network | None = None
    stage_engines: Callable[[str], list[Engine]] | None = None
    deadline: float = np.inf
    accuracy: float | None = None
    memory: dict[Any, Any] = field(default_factory=dict)

    @property
    def lanes(self) -> int:
        return len(self.tuning)

    def evaluate(self, point: LocalPoint) -> Evaluation:
        if self.engine.pricer not in point.evaluations:
            point.evaluations[self.engine.pricer] = self.engine.evaluate(point.numbers)
        return point.evaluations[self.engine.pricer]

    def begin_round(self, point: LocalPoint, accuracy: float | None) -> None:
        self.accuracy = accuracy
        if self.penalty is not None:
            self.penalty.begin_round()
        if self.network is not None:
            self.network.begin_round(point)

    def merit(self, point: LocalPoint) -> Lanes:
        evaluation = self.evaluate(point)
        if self.penalty is None:
            return evaluation.objective
        return evaluation.objective + self.penalty.cost(evaluation.rows)

    def report(self, point: LocalPoint) -> tuple[Lanes, Lanes]:
        evaluation = self.evaluate(point)
        if self.penalty is None:
            return evaluation.objective, np.zeros(self.lanes)
        return evaluation.objective, self.penalty.worst(evaluation.rows)

    def is_strained(self) -> bool:
        return self.penalty is not None and self.penalty.is_strained

    def blend(self, points: Sequence[LocalPoint], weights: np.ndarray) -> LocalPoint:
        # Entry by entry, so that a number's round-off does not depend on its place in the layout.
        numbers = reduce(add, (weight * point.numbers for weight, point in zip(weights.T[..., None], points)))
        mixture = LocalPoint(np.minimum(np.maximum(numbers, self.engine.least), self.engine.most))
        pricer = self.engine.pricer
        can_mix = (
            pricer.program.has_wide_sums and len(points) > 2 and all(pricer in p.evaluations for p in points)
        )
        if can_mix and np.array_equal(mixture.numbers, numbers):
            parts = [point.evaluations[pricer] for point in points]
            mixture.evaluations[pricer] = Evaluation.mixture(parts, weights, numbers)
        return mixture

    def gram(self, pairs: Sequence[tuple[LocalPoint, LocalPoint]]) -> np.ndarray:
        newest = pairs[-1][0].numbers
        moves = np.empty((len(newest), len(pairs), newest.shape[1]))  # filled in place: it outgrows the cache
        sizes = sizes_of(self.engine.layout, newest, self.units.norm)
        for move, (end, start) in zip(moves.swapaxes(0, 1), pairs):
            np.subtract(end.numbers, start.numbers, out=move)
            move /= sizes
        moves = moves[..., self.engine.own]
        return moves @ moves.swapaxes(1, 2)

    def array(self, point: LocalPoint) -> np.ndarray:
        return point.numbers

    def stages(self, schedule: str) -> list["LocalSpace"]:
        assert self.stage_engines is not None
        stages = []
        for engine in self.stage_engines(schedule):
            stages.append(copy.copy(self))
            stages[-1].engine = engine
        return stages

    def frame(self, point: LocalPoint, is_optional: Lanes) -> tuple[Frame, np.ndarray]:
        """What the users respond to at `point`, and each number's size there."""
        evaluation, layout = self.evaluate(point), self.engine.layout
        price, kept = evaluation.gradients
        gradient, sizes = price + kept, sizes_of(layout, point.numbers, self.units.norm)
        tau, matrix = self.proximal.weights(evaluation, sizes, self.tuning, self.reference), None
        if self.metric is not None:
            factor = np.where(np.isnan(self.proximal.given), self.tuning[:, None], self.proximal.given)
            tau, matrix = self.metric.apply(self.engine, point.numbers, tau, factor, sizes)
        frame = Frame(
            evaluation=evaluation,
            price=price,
            gradient=gradient,
            tau=tau,
            typical=np.broadcast_to(self.units.entry, price.shape),
            is_optional=is_optional,
            metric=matrix,
            penalty=None if self.penalty is None else self.penalty.weights,
            accuracy=max(self.accuracy or 0, EXACT),
            deadline=self.deadline,
            memory=self.memory,
        )
        return frame, sizes

    def respond(self, point: LocalPoint, is_optional: Lanes) -> Reply:
        frame, sizes = self.frame(point, is_optional)
        try:
            answer = self._steered(frame)
        except SubproblemError as error:
            where = self.engine.layout.indices(error.block.variables)
            if error.verdict == "infeasible" or not self.proximal.take_charge(where):
                raise
            return self.respond(point, is_optional)
        tally = self._tally(frame, answer, sizes)
        if (tally.move > _RUNAWAY**2).any():
            is_far = (np.abs(answer.point - point.numbers) > _RUNAWAY * sizes)[~is_optional].any(axis=0)
            layout = self.engine.layout
            if self.proximal.take_charge(np.flatnonzero(layout.sums(is_far * 1)[layout.owner])):
                return self.respond(point, is_optional)
        if self.network is not None:
            is_own = np.zeros(self.engine.layout.size, dtype=bool)
            is_own[self.engine.own] = True
            answer = self.engine.respond(self.network.as_seen(frame, self.evaluate, is_own))
        is_answered = np.isfinite(tally.move)
        if is_answered.all():
            return Reply(LocalPoint(answer.point), tally)
        tally.gain = np.where(is_answered, tally.gain, np.nan)
        return Reply(LocalPoint(np.where(is_answered[:, None], answer.point, point.numbers)), tally)

    def _steered(self, frame: Frame) -> Answer:
        """The responses, under penalties that rise until a feasible point gets a feasible answer."""
        penalty = self.penalty
        if penalty is not None and frame.is_optional[0]:  # an extrapolated point lies off the constraints
            frame.penalty = 100 * penalty.weights
        answer = self.engine.respond(frame)
        if penalty is None or not np.isfinite(answer.point).all():
            return answer
        if frame.is_optional[0] and penalty.has_slack(answer).any():
            answer.point[:] = np.nan  # an extrapolation is not worth a dearer penalty
            return answer
        while penalty.hold_feasibility(frame.evaluation.rows[0], answer):
            frame.penalty = penalty.weights
            answer = self.engine.respond(frame)
        penalty.learn(answer, self.engine.owns_soft_row)
        return answer

    def _tally(self, frame: Frame, answer: Answer, sizes: np.ndarray) -> Tally:
        own, evaluation, penalty = self.engine.own, frame.evaluation, self.penalty
        point, whole_move = evaluation.point[:, own], answer.point - evaluation.point
        move, sizes, tau = whole_move[:, own], sizes[:, own], frame.tau[:, own]
        sensitivity = evaluation.elasticities[:, own].sum(axis=1)
        zero = push = bend = np.zeros(self.lanes)
        if frame.metric is not None or tau.any():
            force, lost = tau * move, _ROUND_OFF * tau * sizes
            if frame.metric is not None:
                force = force + (frame.metric @ whole_move[0])[own]
                lost = lost + _ROUND_OFF * frame.metric.diagonal()[own] * sizes
            push = (((np.abs(force) + lost) * sizes) ** 2).sum(axis=1)
            is_tuned = self.proximal.is_tuned if self.metric is None else np.isnan(self.proximal.given)
            bend = np.vecdot(force * is_tuned[own], move)
        slack = stuck_slack = zero
        if penalty is not None:
            sensitivity = sensitivity + np.abs(answer.multipliers) @ penalty.magnitudes
            has_slack = penalty.has_slack(answer)
            slack, stuck_slack = zero + has_slack.sum(), zero + (has_slack & penalty.is_largest).sum()
        relative, grown = move / sizes, point / self.units.entry[own]
        doubt = zero + (self.accuracy**2 if self.accuracy and self.accuracy > EXACT else 0)
        return Tally(
            gain=answer.gain,
            sensitivity=sensitivity,
            move=np.vecdot(relative, relative),
            push=push,
            bend=bend,
            growth=np.vecdot(grown, grown),
            doubt=doubt,
            slack=slack,
            stuck_slack=stuck_slack,
            cvxpy=zero + answer.used_cvxpy,
        )

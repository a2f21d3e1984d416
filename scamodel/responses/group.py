"""Blocks that share a template, and the chain of solvers that answers for them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from scamodel.algebra import linalg
from scamodel.algebra.nodes import Node
from scamodel.evaluation.layout import Layout, flat_view, shaped_view
from scamodel.evaluation.pricing import Evaluation, Pricer
from scamodel.responses.accelerated import Accelerated
from scamodel.responses.ball import Ball
from scamodel.responses.conic import Conic, SubproblemError
from scamodel.responses.covariance import Covariances
from scamodel.responses.form import Form
from scamodel.responses.interior import InteriorPoint
from scamodel.responses.separable import Separable
from scamodel.responses.shaped import Shaped
from scamodel.responses.simplify import simplified
from scamodel.responses.template import EXACT, Formulas, Request, Responder, Template, cut, in_turn
from scamodel.responses.utility import Utility
from scamodel.structure.blocks import Block

# Tried in this order. Each returns a responder for the forms that it recognises, and otherwise None.
MATCHERS: list[Callable[[Form], Responder | None]] = [
    Covariances.match,
    Shaped.match,
    Separable.match,
    Ball.match,
    InteriorPoint.match,
    lambda form: Accelerated.match(form, fast_responders),
    lambda form: Utility.match(form, fast_responders),
]


def fast_responders(form: Form) -> list[Responder]:
    return [responder for match in MATCHERS if (responder := match(form)) is not None]


class Solvers:
    """All that is compiled for one template."""

    def __init__(self, template: Template) -> None:
        self.form = Form(template)
        self.conic = Conic(self.form)

    @cached_property
    def fast(self) -> list[Responder]:
        return fast_responders(self.form)

    @cached_property
    def values(self) -> Formulas:
        """The kept cost, then each soft limit."""
        template = self.form.template
        return Formulas(
            template, [self.form.cost, *(limit.node for limit in template.limits if limit.is_soft)]
        )


@dataclass(frozen=True)
class Settings:
    """How subproblems are solved. `as_declared` leaves every limit as it was typed."""

    backend: str = "auto"
    solver: str | None = None
    as_declared: bool = False


@dataclass
class Frame:
    """What the users respond to. Arrays are laid out like points.

    Attributes:
        metric: A block-diagonal matrix that is added to tau, for a single lane.
        penalty: Per soft row of the whole problem.
        is_optional: Lanes that may go unanswered, which is cheaper than a slow solver or an error.
        read: The values in a group's slots, if they are not those of `evaluation`.
        memory: Warm starts, for one run.
    """

    evaluation: Evaluation
    price: np.ndarray
    gradient: np.ndarray
    tau: np.ndarray
    typical: np.ndarray
    is_optional: np.ndarray
    metric: scipy.sparse.csr_array | None = None
    penalty: np.ndarray | None = None
    accuracy: float = EXACT
    deadline: float = np.inf
    read: Callable[["Group", Any], np.ndarray] | None = None
    memory: dict[Any, Any] = field(default_factory=dict)


@dataclass
class Answer:
    """The responses, filled in group by group. A lane that was not answered holds NaN.

    Attributes:
        gain: By how much the users' models of the objective fall, proximal terms aside.
        slack, multipliers: Per soft row: the violation of its model at the response, and its multiplier.
    """

    point: np.ndarray
    gain: np.ndarray
    slack: np.ndarray
    multipliers: np.ndarray
    used_cvxpy: bool = False


class Group:
    def __init__(
        self,
        solvers: Solvers,
        members: list[tuple[Block, list[Node], dict[int, np.ndarray]]],
        layout: Layout,
        settings: Settings,
    ) -> None:
        self.solvers, self.settings, self.form = solvers, settings, solvers.form
        self.blocks = [block for block, _, _ in members]
        self.fillers = [list(column) for column in zip(*(fillers for _, fillers, _ in members))]
        self.where = layout.indices(v for block in self.blocks for v in block.variables).reshape(
            len(members), -1
        )
        self._bases = {k: np.array([bases[k] for _, _, bases in members]) for k in members[0][2]}
        self.fast = solvers.fast if settings.backend == "auto" else []
        self.soft_rows = np.zeros((len(members), 0), dtype=int)
        first = self.where[0, 0]
        is_run = np.array_equal(self.where.reshape(-1), np.arange(first, first + self.where.size))
        self.span = slice(first, first + self.where.size) if is_run else self.where.reshape(-1)
        self._fixed: dict[int, dict[Any, Any]] = {}

    @property
    def solver_name(self) -> str:
        return self.fast[0].name if self.fast else f"CVXPY ({self.settings.solver or 'CLARABEL'})"

    @property
    def extras(self) -> list[Node]:
        return [node for column in self.fillers if column[0].op != "multiplier" for node in column]

    def attach(self, pricer: Pricer) -> None:
        self._readers = [
            None if column[0].op == "multiplier" else pricer.reader(column) for column in self.fillers
        ]

    def forget_data(self) -> None:
        self._fixed = {}

    def take(self, points: np.ndarray) -> np.ndarray:
        """The members' numbers, with one row per lane and member."""
        return points[:, self.span].reshape(-1, self.where.shape[1])

    def put(self, points: np.ndarray, rows: np.ndarray) -> None:
        points[:, self.span] = rows.reshape(len(points), -1)

    def request(self, frame: Frame) -> Request:
        lanes, count = len(frame.price), len(self.blocks)
        fixed = self._fixed.setdefault(lanes, {})
        slots = []
        for k, (reader, column) in enumerate(zip(self._readers, self.fillers)):
            values = fixed.get(k)
            if values is None:
                shape = column[0].shape
                if reader is None:
                    values = np.zeros((lanes, count))
                else:
                    values = (
                        frame.read(self, reader)
                        if frame.read and column[0].varying
                        else frame.evaluation.read(reader)
                    )
                values = values if len(values) == lanes else np.broadcast_to(values, (lanes, count, *shape))
                values = values.reshape(lanes * count, *shape)
                if not column[0].varying:
                    fixed[k] = values
            slots.append(values)
        centre, price, gradient = (
            self.reduce(self.take(a)) for a in (frame.evaluation.point, frame.price, frame.gradient)
        )
        request = Request(
            slots, centre, price, gradient, self._resized(self.take(frame.tau)), self._resized(self.take(frame.typical)),
            accuracy=frame.accuracy, fixed=fixed, memory=frame.memory.setdefault(self, {}),
        )  # fmt: skip
        if frame.metric is not None:
            request.metric = np.array([frame.metric[where][:, where].toarray() for where in self.where])
        if frame.penalty is not None and self.soft_rows.size:
            request.penalty = frame.penalty[self.soft_rows]
        return request

    def respond(self, frame: Frame, answer: Answer) -> None:
        request = self.request(frame)
        rows, is_solved = self.solve_fast(request)
        if not is_solved.all():
            is_optional = np.repeat(frame.is_optional, len(self.blocks))
            doubtful = np.flatnonzero(~is_solved & ~(is_optional & (bool(self.fast) | ~request.is_finite())))
            rows[~is_solved] = np.nan
            self._solve_in_cvxpy(request, doubtful, is_optional, frame, rows, answer)
        self.record(request, rows, frame, answer)

    def solve_fast(self, request: Request, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        if not self.fast:
            return request.centre.copy(), np.zeros(len(request.centre), dtype=bool)
        return in_turn(self.fast[:most], request)

    def _solve_in_cvxpy(
        self,
        request: Request,
        doubtful: np.ndarray,
        is_optional: np.ndarray,
        frame: Frame,
        rows: np.ndarray,
        answer: Answer,
    ) -> None:
        if not len(doubtful):
            return
        answer.used_cvxpy = True
        warm = [request.memory.setdefault(int(row), {}) for row in doubtful]
        chosen = request if len(doubtful) == len(rows) else request.rows(doubtful)
        for row, outcome in zip(
            doubtful, self.solvers.conic.solutions(chosen, self.settings.solver, warm, frame.deadline)
        ):
            member = row % len(self.blocks)
            if isinstance(outcome, SubproblemError):
                if is_optional[row]:
                    continue
                outcome.block = self.blocks[member]
                raise outcome
            rows[row] = outcome.point
            soft = [
                found.reshape(-1)
                for limit, found in zip(self.form.template.limits, outcome.multipliers)
                if limit.is_soft
            ]
            if soft:
                answer.multipliers[self.soft_rows[member]] = np.concatenate(soft)
        rows[doubtful] = self._tidied(rows[doubtful])

    def _tidied(self, rows: np.ndarray) -> np.ndarray:
        """Without a solver's tiny negative eigenvalues, which a large gain would magnify."""
        template, ends = self.form.template, np.cumsum(self.form.widths)
        cones = {limit.node for limit in template.limits if limit.kind == "psd"}
        for variable, start, end in zip(template.variables, ends - self.form.widths, ends):
            if variable in cones and variable.data.kind.hermitian and variable.data.kind.support is None:
                rows[:, start:end] = flat_view(
                    linalg.psd_part(shaped_view(rows[:, start:end], variable)), variable.complex
                )
        return rows

    def record(self, request: Request, rows: np.ndarray, frame: Frame, answer: Answer) -> None:
        """Enter the responses, and what they gain in the users' models."""
        self.put(answer.point, self.lift(rows))
        if all(self.form.curved) or not (self.form.template.pieces or self.soft_rows.size):
            gains = np.vecdot(request.gradient, request.centre - rows)  # the left side of (13)
        else:
            (before, *missed), (after, *missing) = (
                self.solvers.values(request, at) for at in (request.centre, rows)
            )
            gains = before - after + np.vecdot(request.price, request.centre - rows)
            if request.penalty is not None:
                kinds = [limit.kind for limit in self.form.template.limits if limit.is_soft]
                then, now = (
                    np.concatenate(
                        [excess(kind, value).reshape(len(rows), -1) for kind, value in zip(kinds, values)],
                        axis=1,
                    )
                    for values in (missed, missing)
                )
                answer.slack[self.soft_rows] = now
                gains = gains + np.vecdot(request.penalty, then - now)
        answer.gain += gains.reshape(len(answer.gain), -1).sum(axis=1)

    def reduce(self, rows: np.ndarray) -> np.ndarray:
        """B^H X B for the variables whose null constraints were eliminated."""
        return self._turned(rows, self.blocks[0].variables, linalg.adjoint) if self._bases else rows

    def lift(self, rows: np.ndarray) -> np.ndarray:
        return self._turned(rows, self.form.template.variables, lambda basis: basis) if self._bases else rows

    def _turned(
        self, rows: np.ndarray, variables: Iterable[Node], side: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        parts, start = [], 0
        for k, variable in enumerate(variables):
            part = rows[:, start : (start := start + variable.data.kind.width)]
            if k in self._bases:
                left = side(self._bases[k])
                matrices = shaped_view(part, variable).reshape(-1, len(self.blocks), *variable.shape)
                part = flat_view(
                    linalg.hermitian_part(left @ matrices @ linalg.adjoint(left)), variable.complex, 2
                )
            parts.append(part.reshape(len(rows), -1))
        return np.concatenate(parts, axis=1)

    def _resized(self, rows: np.ndarray) -> np.ndarray:
        """Numbers that are alike within each variable, at the reduced variables' widths."""
        if not self._bases:
            return rows
        starts = np.cumsum([0] + [variable.data.kind.width for variable in self.blocks[0].variables[:-1]])
        return rows[
            :, np.concatenate([start + np.arange(width) for start, width in zip(starts, self.form.widths)])
        ]


def excess(kind: str, value: np.ndarray) -> np.ndarray:
    return np.abs(value) if kind == "zero" else np.maximum(value, 0)


def form_groups(
    blocks: Iterable[Block], layout: Layout, settings: Settings, compiled: dict[Template, Solvers]
) -> list[Group]:
    """`compiled` holds the solvers of the templates met so far, and gains the new ones."""
    members: dict[Any, list[tuple[Block, list[Node], dict[int, np.ndarray]]]] = {}
    for block in blocks:
        plain, bases = (block, {}) if settings.as_declared else simplified(block)
        template, fillers = cut(plain)
        kinds = (
            tuple([node.op == "multiplier" for node in fillers]),
            tuple([(k, b.shape) for k, b in bases.items()]),
        )
        members.setdefault((template, kinds), []).append((block, fillers, bases))
    for template, _ in members:
        if template not in compiled:
            compiled[template] = Solvers(template)
    return [Group(compiled[template], same, layout, settings) for (template, _), same in members.items()]

"""Limits that are sums over users, decomposed by pricing so that each user keeps its own fast solver.

The multipliers are settled within every round, so each response meets the shared limits.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from scamodel.algebra import build
from scamodel.algebra.nodes import Node
from scamodel.evaluation.layout import Layout
from scamodel.evaluation.pricing import Evaluation, Pricer
from scamodel.evaluation.program import Program
from scamodel.responses.group import Answer, Frame, Group, Settings, Solvers, form_groups
from scamodel.responses.multipliers import find_multipliers
from scamodel.responses.template import Request, Template
from scamodel.structure.analysis import Structure
from scamodel.structure.blocks import Block, form_blocks
from scamodel.structure.constraints import Limit
from scamodel.structure.model import Values
from scamodel.structure.splitting import split
from scamodel.structure.terms import Piece

_MOST_ROWS = 64


class Sharing:
    """Answers for one block. If the multipliers do not settle, the joint subproblem takes over."""

    def __init__(
        self,
        block: Block,
        groups: list[Group],
        shared: list[Limit],
        layout: Layout,
        compiled: dict[Template, Solvers],
    ) -> None:
        self.block, self.groups, self._layout, self._compiled = block, groups, layout, compiled
        self._shared = shared
        rows = build.concat([limit.model for limit in shared])
        self._program = Program(layout.variables, [rows])
        self._rows = self._program.reader([rows])
        sizes = [limit.model.size for limit in shared]
        self._is_free = np.repeat([limit.condition.kind == "zero" for limit in shared], sizes)
        self._is_affine = np.repeat([limit.is_affine for limit in shared], sizes)
        self.multiplier_count = rows.size

    @classmethod
    def of(
        cls,
        block: Block,
        structure: Structure,
        layout: Layout,
        settings: Settings,
        compiled: dict[Template, Solvers],
    ) -> "Sharing | None":
        """The decomposition of a block, if its users are joined by such sums alone and have fast solvers."""
        if len(block.users) == 1 or settings.backend != "auto" or settings.as_declared:
            return None

        def is_own(variables: frozenset[Node]) -> bool:
            return len({structure.user_of[variable] for variable in variables}) == 1

        shared = [limit for limit in block.limits if not is_own(limit.condition.node.variables)]
        if any(limit.is_soft for limit in block.limits) or not all(
            is_own(piece.live) for piece in block.pieces
        ):
            return None
        if not shared or sum(limit.model.size for limit in shared) > _MOST_ROWS:
            return None
        pieces, row = list(block.pieces), 0
        for limit in shared:
            if (
                limit.condition.kind == "psd"
                or limit.model.complex
                or not (limit.is_affine or limit.model.size == 1)
            ):
                return None
            if not limit.is_affine:  # each user keeps its part, times the multiplier
                multiplier = Node("multiplier", (), row, (), False, varying=True)
                parts = [part for part in split(build.total(limit.model)) if part.variables]
                if not all(is_own(part.variables) for part in parts):
                    return None
                pieces += [Piece(build.scale(multiplier, part), part.variables, "whole") for part in parts]
            row += limit.model.size
        users = {user: structure.model.users[user] for user in block.users}
        own = [limit for limit in block.limits if limit not in shared]
        groups = form_groups(form_blocks(users, pieces, own), layout, settings, compiled)
        return cls(block, groups, shared, layout, compiled) if all(group.fast for group in groups) else None

    def bind(self, parameters: Values) -> None:
        self._parameters, count = parameters, self.multiplier_count
        self._program.bind(parameters)
        tape = self._program.run(np.zeros((count, self._layout.size)))
        self._bounds = np.nan_to_num(np.abs(self._rows.read(tape)[0, 0]), posinf=0)
        slopes = self._layout.project(self._program.gradient(tape, self._rows, np.eye(count)[:, None]))
        self._slopes = np.where(self._is_affine[:, None], slopes, 0)
        if "_joint" in self.__dict__:
            self._joint[0].forget_data()

    def respond(self, frame: Frame, answer: Answer) -> None:
        search = _Search(self, frame)
        responses = None if frame.memory.get((self, "failures"), 0) > 2 else search.settle()
        if responses is not None:
            for group, request, rows in zip(self.groups, search.requests, responses):
                group.record(request, rows, frame, answer)
        elif frame.is_optional[0] and not frame.memory.get((self, "failures")):
            answer.point[:] = np.nan
        else:
            frame.memory[self, "failures"] = frame.memory.get((self, "failures"), 0) + 1
            group, pricer = self._joint
            pricer.program.bind(self._parameters)
            group.respond(
                replace(frame, evaluation=Evaluation(pricer, frame.evaluation.point), read=None), answer
            )

    def multipliers(self, frame: Frame) -> tuple[dict[Limit, np.ndarray], np.ndarray | None] | None:
        """Each shared limit's multiplier and, if all are affine, the price that they add. None if unsettled."""
        search = _Search(self, frame)
        if search.settle() is None:
            return None
        found = (frame.memory[self][0] + np.zeros(self.multiplier_count)) / search.sizes
        parts = np.split(found, np.cumsum([limit.model.size for limit in self._shared]))
        by_limit = {limit: part.reshape(limit.model.shape) for limit, part in zip(self._shared, parts)}
        return by_limit, found @ self._slopes if self._is_affine.all() else None

    @cached_property
    def _joint(self) -> tuple[Group, Pricer]:
        (group,) = form_groups([self.block], self._layout, self.groups[0].settings, self._compiled)
        pricer = Pricer(self._layout, [], extras=group.extras)
        group.attach(pricer)
        return group, pricer


class _Search:
    """One round's search for the multipliers. Rows are divided by their size, and multipliers match."""

    def __init__(self, sharing: Sharing, frame: Frame) -> None:
        self._sharing, self._frame = sharing, frame
        self.requests = [group.request(frame) for group in sharing.groups]
        reach = np.abs(frame.evaluation.point[0]) + 1e-3 * frame.typical[0]
        sizes = np.where(sharing._bounds > 0, sharing._bounds, np.abs(sharing._slopes) @ reach)
        self.sizes = np.where(sizes > 0, sizes, 1)
        pulls = [np.abs(r.gradient) + r.tau * (np.abs(r.centre) + r.typical) for r in self.requests]
        self._unit = (
            float(sum((p * (np.abs(r.centre) + r.typical)).sum() for p, r in zip(pulls, self.requests)))
            or 1.0
        )

    def _responses(self, multipliers: np.ndarray, accuracy: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Each group's rows, and the rows' excess, for multipliers of shape (trials, rows)."""
        sharing, trials = self._sharing, len(multipliers)
        multipliers = multipliers / self.sizes
        extra, points = multipliers @ sharing._slopes, np.repeat(self._frame.evaluation.point, trials, axis=0)
        found, is_solved = [], np.ones(trials, dtype=bool)
        for group, request in zip(sharing.groups, self.requests):
            shift = group.reduce(group.take(extra))
            request = request if trials == 1 else request.rows(np.tile(np.arange(len(group.blocks)), trials))
            priced: Request = replace(
                request, price=request.price + shift, gradient=request.gradient + shift, accuracy=accuracy
            )
            priced.slots = [
                multipliers[:, [node.data for node in column]].reshape(-1)
                if column[0].op == "multiplier"
                else slot
                for column, slot in zip(group.fillers, request.slots)
            ]
            # Without a limit of its own, a user that its closed form doubts is simply unbounded at this price.
            rows, solved = group.solve_fast(priced, most=None if priced.tau.any() else 1)
            group.put(points, group.lift(rows))
            is_solved &= solved.reshape(trials, -1).all(axis=1)
            found.append(rows)
        over = sharing._rows.read(sharing._program.run(points))[:, 0] / self.sizes
        return found, np.where(is_solved[:, None], over, np.inf)

    def settle(self) -> list[np.ndarray] | None:
        """Each group's responses at the right multipliers, or None if those are not found."""
        return self._one_multiplier() if self._sharing.multiplier_count == 1 else self._several_multipliers()

    def _one_multiplier(self) -> list[np.ndarray] | None:
        """A bracketed secant search. Mixing the responses at the bracket's ends meets the limit exactly."""
        memory, floor = self._frame.memory, -np.inf if self._sharing._is_free[0] else 0.0
        value, slope = memory.get(self._sharing, (0.0, -1 / self._unit))
        ends: dict[bool, tuple[float, float, list[np.ndarray]]] = {}  # by whether the limit is exceeded
        last = None
        for attempt in range(80):
            rows, excess = self._responses(np.array([[value]]), self._frame.accuracy)
            over = float(excess[0, 0])
            if np.isnan(over):
                return None
            if last and np.isfinite(over + last[1]) and (over - last[1]) * (value - last[0]) < 0:
                slope = (over - last[1]) / (value - last[0])
            last, ends[over > 0] = (value, over), (value, over, rows)
            if abs(over) <= 1e-14 or (over <= 0 and value <= floor):
                memory[self._sharing] = value, slope
                return rows
            if len(ends) < 2:  # overshoot a little, to get a bracket
                reach = -1.05 * over / slope if over < np.inf else max(3 * abs(value), 0.1 * self._unit)
                value = max(value + reach * max(1, 4.0 ** (attempt - 2)), floor)
                continue
            (low, much, heavy), (high, little, light) = ends[True], ends[False]
            share = little / (little - much)
            # The duality gap of the mixture bounds how far it is from the joint subproblem's optimum.
            if much < np.inf and (high - low) * share * much <= 10 * self._frame.accuracy**2 * self._unit:
                memory[self._sharing] = high + share * (low - high), slope
                return [b + share * (a - b) for a, b in zip(heavy, light)]
            secant = value - over / slope
            value = secant if low < secant < high and (attempt < 8 or attempt % 2) else (low + high) / 2
        return None

    def _several_multipliers(self) -> list[np.ndarray] | None:
        sharing, memory, last = self._sharing, self._frame.memory, dict[str, np.ndarray]()
        count, found = sharing.multiplier_count, list[np.ndarray]()

        def excess(multipliers: np.ndarray) -> np.ndarray:
            found[:], last["over"] = self._responses(multipliers, 1e-11)
            return last["over"]

        def curvature(multipliers: np.ndarray) -> np.ndarray:
            nudge = 1e-6 * (np.abs(multipliers).max() or self._unit / count)
            change = (last["over"] - self._responses(multipliers + nudge * np.eye(count), 1e-11)[1]) / nudge
            return ((change + change.T) / 2)[None]

        guess = memory.get(sharing, np.zeros((1, count)))
        for growth in 4.0 ** np.arange(-3, 12):
            if np.isfinite(excess(guess)).all():
                unit = np.array([self._unit / count])
                memory[sharing], is_found = find_multipliers(
                    excess, curvature, guess, sharing._is_free, unit, 1e-10
                )
                if is_found[0]:
                    return found
                break
            guess = guess + growth * self._unit / count
        memory.pop(sharing, None)
        return None

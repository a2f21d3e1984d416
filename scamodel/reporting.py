"""Outcomes as `Result`s in the caller's CVXPY objects, and progress while a solve runs."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from scamodel.algebra.nodes import Node
from scamodel.errors import ModelError
from scamodel.evaluation.program import evaluate
from scamodel.iteration.compiled import Compiled
from scamodel.iteration.loop import Run
from scamodel.iteration.options import Options
from scamodel.iteration.sensitivities import multipliers_at, prices_at
from scamodel.iteration.solver import Outcome, Solver, outcomes_of
from scamodel.iteration.stopping import describe
from scamodel.result import Deferred, History, Lookup, Result, frozen
from scamodel.structure.graph import interference_graph
from scamodel.structure.model import Declaration, Values


class Reporter:
    """Turns the outcomes of one solve into results. It holds the parameters' values of that solve."""

    def __init__(
        self, declaration: Declaration, solver: Solver, parameters: Values, options: Options
    ) -> None:
        self.declaration, self.solver, self.parameters, self.options = (
            declaration,
            solver,
            parameters,
            options,
        )

    def compiled(self) -> Compiled:
        return self.solver.compile(self.parameters, self.options)

    def result(self, outcome: Outcome) -> Result:
        at, declaration = _AtPoint(self, outcome.point), self.declaration
        variables = declaration.variables.values
        message = outcome.failure or describe(outcome.status, outcome.residual)
        return Result(
            outcome.value, outcome.status, message, len(outcome.history) - 1, outcome.residual,
            outcome.violation, History(*map(frozen, outcome.history.T)), frozen(outcome.spread),
            Lookup(variables, at.price, declaration.model.users),
            Lookup(lambda: declaration.constraints, at.dual),
            Lookup(variables, at.value), Deferred(self._edge_count),
        )  # fmt: skip

    def _edge_count(self) -> int:
        structure = self.solver.structure(self.parameters)
        return interference_graph(structure, lambda nodes: evaluate(nodes, self.parameters)).number_of_edges()


def unsolved(declaration: Declaration, status: str, message: str) -> Result:
    """A result without a point: its numbers are NaN, and it has no prices or duals."""
    nan = frozen([np.nan])

    def value(variable: cp.Variable) -> np.ndarray:
        try:
            return frozen(np.full(declaration.leaf(variable, "The lookup").shape, np.nan))
        except ModelError as error:
            raise KeyError(str(error)) from None

    return Result(
        np.nan, status, message, 0, np.nan, np.nan, History(nan, nan, nan, nan), nan, {}, {},
        Lookup(declaration.variables.values, value), Deferred(None, 0),
    )  # fmt: skip


class _AtPoint:
    def __init__(self, reporter: Reporter, point: np.ndarray) -> None:
        self._reporter, self._point, self._declaration = reporter, point, reporter.declaration
        self._duals: dict[int | None, np.ndarray] = {}

    def value(self, variable: cp.Variable) -> np.ndarray:
        leaf = self._leaf(variable)
        return frozen(
            self._declaration.as_declared(leaf, self._reporter.solver.layout.read(self._point, leaf))
        )

    def price(self, key: Hashable) -> Any:
        users = self._declaration.model.users
        if not isinstance(key, cp.Expression) and key not in users:
            raise KeyError(f"{key!r} is not a user. The users are {', '.join(map(repr, list(users)[:8]))}.")
        leaves = [self._leaf(key)] if isinstance(key, cp.Expression) else users[key]
        found = [frozen(self._reporter.solver.layout.read(self._prices, leaf)) for leaf in leaves]
        return found if found[1:] else found[0]

    def _leaf(self, variable: cp.Variable) -> Node:
        try:
            return self._declaration.leaf(variable, "The index")
        except ModelError as error:
            raise KeyError(
                f"{error} Pass the cp.Variable itself; for an expression, read its .value."
            ) from None

    @cached_property
    def _prices(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return prices_at(self._reporter.compiled(), self._point)

    def dual(self, constraint: cp.Constraint) -> Any:
        source = next(
            (k for k, known in enumerate(self._declaration.constraints) if known is constraint), None
        )
        if source is None:
            raise KeyError("This is not one of the problem's constraint objects.")
        if source not in self._duals:
            compiled = self._reporter.compiled()
            limit = next((one for one in compiled.structure.limits if one.condition.source == source), None)
            if limit is None:  # its variables cancel
                return frozen(np.zeros(constraint.shape))[()]
            with np.errstate(all="ignore"):
                found = multipliers_at(compiled, self._reporter.options, self._point, limit)
            self._duals |= {known.condition.source: value for known, value in found.items()}
        return frozen(self._duals[source])[()]


class Progress:
    """Prints the iteration table, and calls the caller's function, after each round."""

    def __init__(
        self, reporter: Reporter, verbose: bool, callback: Callable[[Result], object] | None
    ) -> None:
        if callback is not None and not callable(callback):
            raise ModelError(f"callback must be a function of one Result, not {callback!r}.")
        self._reporter, self._verbose, self._callback = reporter, verbose, callback
        self._compiled = reporter.compiled()
        if verbose:
            structure, engine = self._compiled.structure, self._compiled.engine(reporter.options.settings)
            print(
                f"scamodel: {len(structure.model.users)} users, {len(structure.terms)} terms, "
                f"{len(structure.blocks)} subproblems"
            )
            print(f"solved by: {'; '.join(dict.fromkeys(group.solver_name for group in engine.groups))}")

    def __call__(self, run: Callable[[], Run], rows: list[np.ndarray]) -> bool:
        if self._verbose:
            if len(rows) == 2:
                print(f"{'iter':>6} {'objective':>17} {'residual':>10} {'step':>8} {'seconds':>9}")
                self._print(0, rows[0][0])
            self._print(len(rows) - 1, rows[-1][0])
        if self._callback is None:
            return False
        answer = self._callback(self._reporter.result(outcomes_of(self._compiled, [run()])[0]))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _print(self, iteration: int, row: np.ndarray) -> None:
        value = self._compiled.structure.model.sense * (row[0] + self._compiled.offset)
        of_round = f"{row[1]:10.2e} {row[2]:8.3g}" if iteration else " " * 19
        print(f"{iteration:6d} {value:17.10g} {of_round} {row[3]:9.3f}", flush=True)

"""What a solve returns."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from scamodel.errors import Error
from scamodel.html_table import html_summary


def frozen(values: Any) -> np.ndarray:
    array = np.array(values)
    array.flags.writeable = False
    return array


class _Record:
    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle writable.
        self.__dict__.update({name: _refrozen(value) for name, value in state.items()})


@dataclass(frozen=True, eq=False)
class History(_Record):
    """One entry per iteration; entry 0 is the start.

    Attributes:
        value: The objective.
        residual: The stationarity measure, which the next round finds. The last entry repeats the one before.
        step: The step length; 0 for a rejected round.
        seconds: Time since the solve began.
    """

    value: np.ndarray
    residual: np.ndarray
    step: np.ndarray
    seconds: np.ndarray


class Lookup(Mapping[Any, Any]):
    """Read-only values by CVXPY variable or constraint, each computed when first asked for.

    `aliases` are further keys that `compute` takes and that iteration leaves out, such as users' names.
    """

    def __init__(
        self,
        keys: Callable[[], Iterable[Any]],
        compute: Callable[[Any], Any],
        aliases: Iterable[Hashable] = (),
    ) -> None:
        self._keys, self._compute, self._aliases = keys, compute, aliases

    def __getitem__(self, key: Any) -> Any:
        return self._compute(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys())

    def __len__(self) -> int:
        return sum(1 for _ in self._keys())

    def __contains__(self, key: object) -> bool:
        return _identity(key) in map(_identity, (*self._keys(), *self._aliases))

    def __repr__(self) -> str:
        return f"<read-only mapping with {len(self)} keys>"

    def __reduce__(self) -> tuple[Any, ...]:
        keys, aliases, values = list(self._keys()), list(self._aliases), {}
        for key in keys + aliases:
            try:
                values[_identity(key)] = self[key]
            except Error as error:  # one missing multiplier must not keep a result from being saved
                values[_identity(key)] = error
        return _restored, (keys, aliases, values)


def _identity(key: Any) -> Hashable:
    """Unpickling makes new objects of variables and constraints, but keeps their CVXPY ids."""
    return ("id", key.id) if isinstance(key, cp.Variable | cp.Constraint) else ("name", key)


def _restored(keys: list[Any], aliases: list[Hashable], values: dict[Hashable, Any]) -> Lookup:
    def compute(key: Any) -> Any:
        if _identity(key) not in values:
            raise KeyError(key)
        value = values[_identity(key)]
        if isinstance(value, Error):
            raise value
        return list(map(frozen, value)) if isinstance(value, list) else _refrozen(value)

    return Lookup(lambda: keys, compute, aliases)


def _refrozen(value: Any) -> Any:
    return frozen(value) if isinstance(value, np.ndarray) else value


class Deferred:
    """A value that is computed on first use, and pickled as the value."""

    def __init__(self, compute: Callable[[], Any] | None, value: Any = None) -> None:
        self._compute, self._value = compute, value

    def __call__(self) -> Any:
        if self._compute is not None:
            self._value = self._compute()
            self._compute = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (None, self())


@dataclass(frozen=True, eq=False)
class Result(_Record):
    """An immutable record of one solve. `result[variable]` is that variable's value.

    Attributes:
        value: The objective at the returned point.
        status: "converged", "iteration_limit", "time_limit", "stalled", "unbounded" or "interrupted".
            A callback sees "running".
        message: The status in a sentence, with advice.
        iterations: Rounds of best responses, rejected ones included.
        residual: The stationarity measure, which has no unit. Below 1e-6 counts as converged by default.
        violation: The largest constraint violation, relative to the size of that constraint's terms.
        history: The run, iteration by iteration.
        spread: The final value of every start; NaN where one found no feasible point.
        prices: By variable or user: the gradient of the terms that it linearizes, as in (8).
        duals: By constraint: its multiplier, with CVXPY's sign. For `cp.SOC` and the other cones
            it is the multiplier of the inequality that defines the cone.
    """

    value: float
    status: str
    message: str
    iterations: int
    residual: float
    violation: float
    history: History
    spread: np.ndarray
    prices: Mapping[Any, Any]
    duals: Mapping[Any, Any]
    _values: Mapping[Any, np.ndarray] = field(repr=False)
    _edge_count: Callable[[], int] = field(repr=False)

    def __getitem__(self, variable: Hashable) -> np.ndarray:
        return self._values[variable]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return self  # copies of the variables would get new CVXPY ids

    def __contains__(self, variable: object) -> bool:
        return variable in self._values

    @property
    def messages(self) -> int:
        """Messages sent: one over each edge of the interference graph in each round."""
        return self.iterations * self._edge_count()

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.8g}, iterations={self.iterations}, "
            f"residual={self.residual:.1e}, violation={self.violation:.1e})"
        )

    def _repr_html_(self) -> str:
        facts = {
            "status": f"{self.status}: {self.message}",
            "value": f"{self.value:.8g}",
            "iterations": str(self.iterations),
            "violation": f"{self.violation:.1e}",
        }
        if len(self.spread) > 1:
            facts["starts"] = f"{len(self.spread)}, of which {np.sum(~np.isnan(self.spread))} ended feasible"
        return html_summary(facts)

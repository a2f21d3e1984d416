"""What a solve returns."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


def frozen(values: Any) -> np.ndarray:
    array = np.array(values)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class History:
    """One entry per iteration; entry 0 is the start.

    Attributes:
        value: The objective.
        residual: The stationarity measure that the round found, at the point that it began from.
        step: The step length; 0 for a rejected round.
        seconds: Time since the solve began.
    """

    value: np.ndarray
    residual: np.ndarray
    step: np.ndarray
    seconds: np.ndarray


class Lookup(Mapping[Any, Any]):
    """Read-only values by CVXPY variable or constraint, each computed when first asked for."""

    def __init__(self, keys: Callable[[], Iterable[Any]], compute: Callable[[Any], Any]) -> None:
        self._keys, self._compute = keys, compute

    def __getitem__(self, key: Any) -> Any:
        return self._compute(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys())

    def __len__(self) -> int:
        return sum(1 for _ in self._keys())

    def __contains__(self, key: object) -> bool:
        return any(key is known for known in self._keys())

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (list(self.items()),)


def _restored(items: list[tuple[Any, Any]]) -> Lookup:
    # Keys are matched by CVXPY id, since unpickling makes new objects of them.
    by_id = {key.id: value for key, value in items}
    return Lookup(lambda: [key for key, _ in items], lambda key: by_id[getattr(key, "id", key)])


class Deferred:
    """A value that is computed on first use, and pickled as the value."""

    def __init__(self, compute: Callable[[], Any] | None, value: Any = None) -> None:
        self._compute, self._value = compute, value

    def __call__(self) -> Any:
        if self._compute is not None:
            self._compute, self._value = None, self._compute()
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (None, self())


@dataclass(frozen=True, eq=False)
class Result:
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
        duals: By constraint: its multiplier, with CVXPY's sign.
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

    @property
    def messages(self) -> int:
        """Messages sent: one over each edge of the interference graph in each round."""
        return self.iterations * self._edge_count()

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value:.8g}, iterations={self.iterations}, "
            f"residual={self.residual:.1e}, violation={self.violation:.1e})"
        )

"""The constraints of (2) and (26) in the paper. Each function returns a list of plain CVXPY constraints.

Limits and matrices are numbers or `cp.Parameter`s. Only `power_budget` makes powers nonnegative and
covariances positive semidefinite; the others add to it.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from scamodel.errors import ModelError
from scamodel.wireless import checks
from scamodel.wireless.data import Data, as_data, core, is_container, items, require_real, reshape, total
from scamodel.wireless.network import CHANNELS
from scamodel.wireless.transmitters import describe, require_covariance


def power_budget(signals: Any, budget: Any) -> list[cp.Constraint]:
    """Total power at most `budget`, with `p >= 0` or `Q >> 0` unless the variable declares it.

    Args:
        signals: A power (scalar or vector), a covariance, or a list of them that share the budget.
        budget: One number.
    """
    constraints, used = [], []
    for signal in _signals(signals):
        if signal.ndim == 2:
            used.append(_real(cp.trace(signal), signal))
            if not signal.is_psd():
                constraints.append(signal >> 0)
        else:
            used.append(cp.sum(signal) if signal.ndim else signal)
            if not signal.is_nonneg():
                constraints.append(signal >= 0)
    return [*constraints, total(used) <= _limit(budget, "The budget")]


def spectral_mask(power: cp.Expression, mask: Any) -> list[cp.Constraint]:
    """`power <= mask`, where `mask` is one number or one per carrier."""
    _require_power(power)
    return [power <= _limit(mask, "The mask", power.shape)]


def interference_temperature(
    signals: Any, gains: Any, limit: Any, *, per_carrier: bool = False
) -> list[cp.Constraint]:
    """The power that reaches protected receivers is at most `limit`.

    Args:
        signals: A power or a covariance, or a list of them whose interference adds up. A list joins
            its users in one subproblem.
        gains: For a power p, the power gains W of `W @ p <= limit`: one per carrier, with a row for each
            protected receiver if there are several. For a covariance Q, the channel G of
            `tr(G Q G^H) <= limit`. For a list of signals, one such entry each.
        limit: One number, or one per row of W (per carrier if `per_carrier`).
        per_carrier: Limit each carrier at one protected receiver, instead of the sum over carriers.
    """
    sources = _signals(signals)
    paths = _per_signal(gains, len(sources)) if is_container(signals) else [gains]
    terms = []
    for i, (signal, path) in enumerate(zip(sources, paths)):
        what = f"The gain from signal {i} to the protected receiver"
        if signal.ndim < 2:
            terms.append(_leaked_power(signal, as_data(path, what), what, per_carrier))
        elif per_carrier:
            raise ModelError("per_carrier applies to powers, not to covariances.")
        else:
            terms.append(_leaked_covariance(signal, as_data(path, what), what))
    shapes = {term.shape for term in terms}
    if len(shapes) > 1:
        raise ModelError(f"The signals' interference has unequal shapes {sorted(shapes)}. Check the gains.")
    return [total(terms) <= _limit(limit, "The limit", terms[0].shape)]


def null_constraint(covariance: cp.Expression, directions: Any) -> list[cp.Constraint]:
    """`U^H Q == 0`: no power along the columns of U = `directions`. A vector is one column."""
    return [_adjoint(_directions(covariance, directions)) @ covariance == 0]


def soft_shaping(covariance: cp.Expression, directions: Any, limit: Any) -> list[cp.Constraint]:
    """`tr(G^H Q G) <= limit`: the total power along the columns of G = `directions`."""
    g = _directions(covariance, directions)
    return [_real(cp.trace(_adjoint(g) @ covariance @ g), covariance, g) <= _limit(limit, "The limit")]


def peak_power(covariance: cp.Expression, directions: Any, limit: Any) -> list[cp.Constraint]:
    """`lambda_max(F^H Q F) <= limit`: the peak power in the span of F = `directions`."""
    f = _directions(covariance, directions)
    if f.shape[1] == 1:  # The same set, without a semidefinite cone.
        return soft_shaping(covariance, f, limit)
    return [cp.lambda_max(_adjoint(f) @ covariance @ f) <= _limit(limit, "The limit")]


def per_antenna_power(covariances: Any, limits: Any) -> list[cp.Constraint]:
    """`diag(Q) <= limits`: one number or one per antenna. A list of covariances shares the antennas."""
    matrices = _signals(covariances)
    for matrix in matrices:
        require_covariance(matrix, "The covariance")
        if matrix.shape != matrices[0].shape:
            raise ModelError(f"Covariances of shapes {matrices[0].shape} and {matrix.shape} share antennas.")
    shape = matrices[0].shape[:1]
    used = total([_real(reshape(cp.diag(matrix), shape), matrix) for matrix in matrices])
    return [used <= _limit(limits, "The limit", shape)]


def _signals(signals: Any) -> list[cp.Expression]:
    found = items(signals) if is_container(signals) else [signals]
    if not found:
        raise ModelError("The list of powers or covariances is empty.")
    for signal in found:
        if getattr(signal, "ndim", 0) == 2:
            require_covariance(signal, "A covariance (give a matrix of powers row by row)")
        else:
            _require_power(signal)
    return found


def _require_power(power: Any) -> None:
    if not isinstance(power, cp.Expression) or power.ndim > 1 or power.is_complex():
        raise ModelError(
            f"A power must be a real scalar or vector expression, but this is {describe(power)}. "
            "For a beamformer w, write cp.sum_squares(w) <= budget."
        )


def _per_signal(gains: Any, signals: int) -> list[Any]:
    if is_container(gains):
        paths = items(gains)
    else:
        data = as_data(gains, "The gains")
        while data.ndim > 0 and data.shape[0] == 1 != signals:
            data = data[0]
        paths = [data[i] for i in range(data.shape[0])] if data.ndim else [data]
    if len(paths) != signals:
        raise ModelError(f"There are {signals} signals, but gains for {len(paths)}.")
    return paths


def _leaked_power(power: cp.Expression, gains: Data, what: str, per_carrier: bool) -> cp.Expression:
    require_real(gains, what)
    gains, given = _clean(gains, checks.power_gains, what), core(gains.shape)
    if given == core(power.shape):
        gains = reshape(gains, power.shape)
        return cp.multiply(gains, power) if per_carrier or power.ndim == 0 else gains @ power
    if not per_carrier and given[1:] == core(power.shape) and gains.size > 0 and given:
        return reshape(gains, (given[0], power.size)) @ reshape(power, (power.size,))
    raise ModelError(f"{what} has shape {gains.shape}, but the power has shape {power.shape}.")


def _leaked_covariance(covariance: cp.Expression, channel: Data, what: str) -> cp.Expression:
    shape = CHANNELS.fit(channel.shape, (), covariance.shape[:1])
    if shape is None:
        raise ModelError(
            f"{what} has shape {channel.shape}, not {CHANNELS.layout((), covariance.shape[:1])}."
        )
    g = reshape(_clean(channel, checks.finite, what), shape)
    return _real(cp.trace(g @ covariance @ _adjoint(g)), covariance, g)


def _directions(covariance: Any, directions: Any) -> Data:
    require_covariance(covariance, "The covariance")
    antennas = covariance.shape[0]
    data = _clean(as_data(directions, "directions"), checks.finite, "The matrix of directions")
    shape = (antennas, data.size // antennas)
    if core(data.shape) != core(shape) or data.size == 0:
        raise ModelError(
            f"directions has shape {data.shape}, but needs {antennas} rows, one per antenna, "
            "and a column for each direction."
        )
    return reshape(data, shape)


def _limit(limit: Any, what: str, shape: tuple[int, ...] = ()) -> Data:
    data = as_data(limit, what)
    require_real(data, what)
    if core(data.shape) not in ((), core(shape)):
        raise ModelError(
            f"{what} has shape {data.shape}. Give one number{f' or shape {shape}' if shape else ''}."
        )
    return _clean(reshape(data, () if data.size == 1 else shape), checks.nonnegative, what)


def _clean(data: Data, check: Callable[..., np.ndarray], what: str) -> Data:
    # Parameters stay unwrapped, so that CVXPY alone can solve with these constraints.
    return data if isinstance(data, cp.Expression) else check(data, checks.Place(what))


def _adjoint(matrix: Data) -> Data:
    return matrix.H if isinstance(matrix, cp.Expression) else matrix.conj().T


def _real(expression: cp.Expression, *sources: Data) -> cp.Expression:
    """The real part, taken only if a source is complex: CVXPY cannot compile `real` in a real problem."""
    if any(s.is_complex() if isinstance(s, cp.Expression) else np.iscomplexobj(s) for s in sources):
        return cp.real(expression)
    return expression

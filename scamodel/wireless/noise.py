"""Read noise in any accepted form into one value per receiver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from scamodel.errors import ModelError
from scamodel.wireless import checks
from scamodel.wireless.data import Data, as_array, as_data, checked, core, is_container, items, require_real

SHARED = "The noise"
PER_LINK = "The noise of link {}"


def siso_noise(noise: Any, links: int, shape: tuple[int, ...]) -> list[Data]:
    """Each receiver's noise power, in the `shape` of a power variable."""
    if _is_ragged(noise):
        return [_powers(entry, shape, PER_LINK.format(i)) for i, entry in enumerate(_per_link(noise, links))]
    data = as_data(noise, SHARED)
    given = core(data.shape)
    if given == core((links,)) == core(shape) != () and data.shape != (links, 1) and not _is_flat(data):
        raise ModelError(
            f"Noise of shape {data.shape} is ambiguous with {links} links and {links} carriers. "
            f"Use shape ({links}, 1) for one value per link, or ({links}, {links}) for [link, carrier]."
        )
    if given == (links,) != (1,):
        levels = _check(data, (links,), checks.positive, PER_LINK)
        return [_spread(levels[i], shape) for i in range(links)]
    if given in ((), core(shape)):
        return [_powers(data, shape, SHARED)] * links
    if given == core((links, *shape)):
        levels = _check(data, (links, *shape), checks.positive, PER_LINK)
        return [levels[i] for i in range(links)]
    full = f", one per carrier {shape}, or one per link and carrier {(links, *shape)}" if shape else ""
    raise ModelError(f"The noise has shape {data.shape}. Give one number, one per link ({links},){full}.")


def mimo_noise(noise: Any, antennas: list[int]) -> list[Data]:
    """Each receiver's noise covariance."""
    links, m = len(antennas), antennas[0]
    if _is_ragged(noise):
        entries = _per_link(noise, links)
        return [_covariance(entries[i], antennas[i], PER_LINK.format(i)) for i in range(links)]
    data = as_data(noise, SHARED)
    given, equal = core(data.shape), len(set(antennas)) == 1
    if given == () or (equal and given == (m, m)):
        source = data if given else _check(data, (), checks.positive, SHARED)
        shared = {n: _covariance(source, n, SHARED) if given else source * np.eye(n) for n in set(antennas)}
        return [shared[n] for n in antennas]
    if given == (links,):
        levels = _check(data, (links,), checks.positive, PER_LINK)
        return [levels[i] * np.eye(n) for i, n in enumerate(antennas)]
    if equal and given == (links, m, m):
        matrices = _check(data, given, checks.positive_definite, PER_LINK)
        return [matrices[i] for i in range(links)]
    matrices = (
        f"one matrix ({m}, {m}), or one per link ({links}, {m}, {m})" if equal else "or a list of matrices"
    )
    raise ModelError(
        f"The noise has shape {data.shape}. Give one number, one per link ({links},), {matrices}."
    )


def _is_ragged(noise: Any) -> bool:
    return is_container(noise) and as_array(noise) is None


def _is_flat(data: Data) -> bool:
    return isinstance(data, np.ndarray) and bool((data == data.flat[0]).all())


def _per_link(noise: Any, links: int) -> list[Any]:
    entries = items(noise)
    if len(entries) != links:
        raise ModelError(f"The noise has {len(entries)} entries, but there are {links} links.")
    return entries


def _check(data: Data, shape: tuple[int, ...], check: Callable[..., np.ndarray], template: str) -> Data:
    if check is checks.positive:
        require_real(data, "A noise power")
    return checked(data, shape, partial(check, place=checks.Place(template)))


def _spread(level: Data, shape: tuple[int, ...]) -> Data:
    if isinstance(level, cp.Expression):
        return cp.promote(level, shape) if shape else level
    return np.full(shape, level)


def _powers(noise: Any, shape: tuple[int, ...], what: str) -> Data:
    """One receiver's noise, from a number or one per carrier."""
    data = as_data(noise, what)
    if core(data.shape) == core(shape):
        return _check(data, shape, checks.positive, what)
    if data.size == 1:
        return _spread(_check(data, (), checks.positive, what), shape)
    raise ModelError(f"{what} has shape {data.shape}, but the powers have shape {shape}.")


def _covariance(noise: Any, antennas: int, what: str) -> Data:
    """One receiver's noise, from a number or a matrix."""
    data = as_data(noise, what)
    if data.size == 1:
        return _check(data, (), checks.positive, what) * np.eye(antennas)
    if core(data.shape) == (antennas, antennas):
        return _check(data, (antennas, antennas), checks.positive_definite, what)
    raise ModelError(f"{what} has shape {data.shape}, but its receiver has {antennas} antennas.")

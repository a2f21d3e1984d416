"""Vectorised checks of values. Each returns the cleaned array, or names the first bad entry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scamodel.errors import ModelError

# Relative, and loose enough for data that was computed in single precision.
ROUND_OFF = 1e-5


@dataclass(frozen=True)
class Place:
    """Names the entries of an array in messages.

    Attributes:
        template: Has one `{}` for each leading index, as in "The noise of link {}".
        keys: If given, the first index selects from it the tuple that fills the template.
    """

    template: str
    keys: Sequence[tuple[int, ...]] | None = None

    def refuse(self, bad: np.ndarray, values: np.ndarray, complaint: str) -> None:
        """Raise `ModelError` at the first true entry of `bad`, with its value put in `complaint`."""
        if not bad.any():
            return
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        label = index if self.keys is None else (*self.keys[index[0]], *index[1:])
        rest = list(label[self.template.count("{}") :])
        where = self.template.format(*label) + (f", entry {rest}," if rest else "")
        raise ModelError(f"{where} {complaint.format(values[index])}")


def finite(values: np.ndarray, place: Place) -> np.ndarray:
    """Refuse NaN and infinity."""
    if not np.isfinite(values).all():
        place.refuse(np.isnan(values), values, "is NaN.")
        place.refuse(np.isinf(values), values, "is infinite.")
    return values


def real(values: np.ndarray, place: Place, advice: str = "It must be real.") -> np.ndarray:
    """Drop imaginary parts that are round-off, and refuse others."""
    if not np.iscomplexobj(finite(values, place)):
        return values
    size = np.abs(values.real)
    allowed = ROUND_OFF * size + 1e-12 * size.max(initial=0.0)
    place.refuse(np.abs(values.imag) > allowed, values, "is complex ({:.3g}). " + advice)
    return values.real.copy()


def nonnegative(values: np.ndarray, place: Place) -> np.ndarray:
    """Check budgets, limits and weights."""
    values = real(values, place)
    place.refuse(values < 0, values, "is negative ({:.3g}). If it is in dB, convert it with db_to_linear.")
    return values


def power_gains(values: np.ndarray, place: Place) -> np.ndarray:
    """Check power gains |h|^2."""
    values = real(values, place, "Are these amplitudes? Power gains are abs(h)**2.")
    advice = "Are these dB values or amplitudes? Power gains are db_to_linear(dB) or abs(h)**2."
    place.refuse(values < 0, values, "is negative ({:.3g}). " + advice)
    return values


def positive(values: np.ndarray, place: Place) -> np.ndarray:
    """Check noise powers."""
    values = real(values, place)
    advice = "If it is in dB or dBm, convert it with db_to_linear or dbm_to_watts."
    place.refuse(values <= 0, values, "must be positive, but is {:.3g}. " + advice)
    return values


def positive_definite(values: np.ndarray, place: Place) -> np.ndarray:
    """Check a covariance matrix, or a stack of them, and take the Hermitian part."""
    adjoint = finite(values, place).conj().swapaxes(-1, -2)
    skew = np.abs(values - adjoint).max(axis=(-1, -2))
    size = np.abs(values).max(axis=(-1, -2))
    place.refuse(skew > ROUND_OFF * size, skew, "is not Hermitian: it differs from its adjoint by {:.3g}.")
    values = (values + adjoint) / 2
    spectrum = np.linalg.eigvalsh(values)
    singular = spectrum[..., 0] <= values.shape[-1] * np.finfo(float).eps * spectrum[..., -1]
    place.refuse(singular, spectrum[..., 0], "is not positive definite: its smallest eigenvalue is {:.3g}.")
    return values


def count(value: Any, what: str, least: int = 1) -> int:
    """Check a whole number."""
    if not isinstance(value, (int, np.integer)) or value < least:
        raise ModelError(f"{what} must be an integer of at least {least}, not {value!r}.")
    return int(value)

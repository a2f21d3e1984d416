"""Decibel conversions, for powers and power gains."""

from typing import Any

import numpy as np

from scamodel.wireless import checks
from scamodel.wireless.data import as_numbers


def db_to_linear(db: Any) -> Any:
    """The power ratio 10^(db / 10). Minus infinity gives 0."""
    return 10 ** (_read(db) / 10)


def linear_to_db(ratio: Any) -> Any:
    """10 log10(ratio). Zero gives minus infinity."""
    values = _read(ratio)
    checks.Place("The power").refuse(values < 0, values, "is negative ({:.3g}). Is it in dB already?")
    with np.errstate(divide="ignore"):
        return 10 * np.log10(values)


def dbm_to_watts(dbm: Any) -> Any:
    """Watts from dBm: 30 dBm is 1 W."""
    return db_to_linear(_read(dbm) - 30)


def watts_to_dbm(watts: Any) -> Any:
    """dBm from watts."""
    return linear_to_db(watts) + 30


def _read(value: Any) -> np.ndarray:
    values = as_numbers(value, "The value to convert")
    if np.iscomplexobj(values):
        return checks.real(values, checks.Place("The value to convert"), "Powers are abs(h)**2.")
    return values

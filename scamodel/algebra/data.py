"""Checks of the numbers that a caller hands over."""

from collections.abc import Callable

import numpy as np

from scamodel.algebra.nodes import Node
from scamodel.errors import ModelError


def require_finite(node: Node, place: Callable[[], str]) -> None:
    if node.op == "constant" and np.count_nonzero(np.isfinite(node.data)) < node.size:
        raise ModelError(f"The data in {place()} holds {describe_non_finite(node.data)}.")


def describe_non_finite(array: np.ndarray) -> str:
    index = np.argwhere(~np.isfinite(array))[0]
    what = "NaN" if np.isnan(array[tuple(index)]) else "infinity (or a division by zero)"
    return f"{what} at index {index.tolist()}" if array.ndim else what

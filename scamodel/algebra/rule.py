"""What a rule is, and the three common ways to make one.

Arrays carry two leading batch axes. Reductions act on the last axis, and matrix rules on the last two.
Outside the domain a value is NaN or infinite.

Gradients follow f(X + D) = f(X) + Re tr(G^H D). A pullback turns the gradient `g` with respect to the
result `y` into one gradient per argument; for a holomorphic f that is g * conj(f').
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from scamodel.algebra import linalg
from scamodel.algebra.linalg import hermitian_part

CONVEX, AFFINE, CONCAVE = 1, 0, -1
INCREASING, DECREASING, WITH_SIGN = 1, -1, 2  # WITH_SIGN: increasing above zero, decreasing below
Array = np.ndarray


@dataclass(frozen=True)
class Rule:
    """What the package knows about one operation.

    Attributes:
        value: The result from the arguments.
        pullback: (g, y, *arguments) to a tuple of gradients. None if it is only applied to held values.
        axes: How many trailing axes of the first argument the result lacks.
        curvature: CONVEX, CONCAVE, AFFINE, or None for neither.
        monotone: Per argument: INCREASING, DECREASING, WITH_SIGN or 0.
        sign: 1 if never negative; WITH_SIGN if it has the sign that all its arguments share.
        domain: Per argument: "nonneg", "positive", "psd", "definite" or "".
        degrees: Per argument, the power of its scale that the result takes. One entry for several
            arguments means that they scale together. Subproblems are normalised by it.
        kinked: Not differentiable everywhere inside the domain.
        takes_complex: Otherwise the arguments' real parts are taken.
        keeps_complex: The result is complex when an argument is.
        hermitian: The arguments must be Hermitian matrices.
        emit: The same atom in CVXPY, on real arguments.
    """

    value: Callable[..., Any]
    pullback: Callable[..., Sequence[Any]] | None = None
    axes: int = 0
    curvature: int | None = None
    monotone: tuple[int, ...] = (0, 0)
    sign: int = 0
    domain: tuple[str, ...] = ()
    degrees: tuple[float, ...] = ()
    kinked: bool = False
    takes_complex: bool = False
    keeps_complex: bool = False
    hermitian: bool = False
    emit: Callable[..., cp.Expression] | None = None


def elementwise(value: Callable[[Array], Array], slope: Callable[[Array, Array], Any], **facts: Any) -> Rule:
    """A function of one array, from its derivative slope(x, y)."""
    return Rule(value, lambda g, y, x: (g * slope(x, y),), **facts)


def reduction(value: Callable[[Array], Array], slope: Callable[[Array, Array], Any], **facts: Any) -> Rule:
    """A function of the last axis, from its gradient slope(x, y)."""
    return Rule(value, lambda g, y, x: (g[..., None] * slope(x, y[..., None]),), axes=1, **facts)


def spectral(value: Callable[[Array], Array], slope: Callable[[Array], Any], **facts: Any) -> Rule:
    """A function f of a Hermitian matrix's ascending eigenvalues. Its gradient is V diag(f') V^H."""

    def pullback(g: Array, y: Array, x: Array) -> tuple[Array]:
        values, basis = linalg.eigh(hermitian_part(x))
        return (linalg.from_spectrum(g[..., None] * slope(values), basis),)

    facts |= {"axes": 2, "takes_complex": True, "hermitian": True}
    return Rule(lambda x: value(linalg.eigh(hermitian_part(x))[0]), pullback, **facts)

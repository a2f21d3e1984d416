"""One rule per operation, in one table. `rule.py` states the conventions."""

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap
from scipy import special

from scamodel.algebra import linalg
from scamodel.algebra.linalg import adjoint, hermitian_part
from scamodel.algebra.rule import (
    AFFINE,
    CONCAVE,
    CONVEX,
    DECREASING,
    INCREASING,
    WITH_SIGN,
    Array,
    Rule,
    elementwise,
    reduction,
    spectral,
)


def singular(count: int | None, emit: Callable[..., cp.Expression]) -> Rule:
    """The sum of a real matrix's `count` largest singular values. Its gradient is U V^T on those."""

    def pullback(g: Array, y: Array, x: Array) -> tuple[Array]:
        left, _, right = np.linalg.svd(np.nan_to_num(x), full_matrices=False)
        return (g[..., None, None] * (left[..., :count] @ right[..., :count, :]),)

    def value(x: Array) -> Array:
        return np.linalg.svd(np.nan_to_num(x), compute_uv=False)[..., :count].sum(axis=-1)

    return Rule(value, pullback, 2, CONVEX, sign=1, degrees=(1,), kinked=True, emit=emit)


def ordered(weights: tuple[float, ...], emit: Callable[..., cp.Expression]) -> Rule:
    """Ascending weights times ascending entries: the gradient is the weights, in the entries' order."""
    w = np.array(weights)
    return reduction(
        lambda x: np.sort(x, axis=-1) @ w,
        lambda x, y: w[x.argsort(axis=-1).argsort(axis=-1)],
        curvature=CONVEX,
        monotone=(INCREASING if w.min() >= 0 else 0,),
        sign=WITH_SIGN if w.min() >= 0 else 0,
        degrees=(1,),
        kinked=True,
        emit=emit,
    )


def largest_weights(size: int, count: float) -> tuple[float, ...]:
    """Ascending weights that pick the `count` largest of `size` values; `count` may be fractional."""
    return tuple(np.clip(count - np.arange(size)[::-1], 0, 1).tolist())


def _by_row(atom: Callable[..., cp.Expression]) -> Callable[..., cp.Expression]:
    return lambda x, *rest: cp.hstack([atom(x[k], *(r[k] for r in rest)) for k in range(x.shape[0])])


def _is_simple_fraction(*numbers: float) -> bool:
    # CVXPY's second-order form is the more accurate one, but it rounds other exponents.
    return all(abs(Fraction(p).limit_denominator(64) - Fraction(p)) < 1e-15 for p in numbers)


def _divide(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom == 0, 1, bottom)


def _shares(x: Array, norm: Array, p: float) -> Array:
    """x / norm. At zero any unit vector gives a subgradient, and unlike zero it leads off a downward kink."""
    some = np.linspace(1, 2, x.shape[-1])
    return np.where(norm == 0, some / np.linalg.norm(some, p), _divide(x, norm))


def _spread_like(scalars: Array, like: Array) -> Array:
    return scalars.reshape(scalars.shape + (1,) * (like.ndim - scalars.ndim))


def power(p: float) -> Rule:
    """x^p. As in CVXPY, only the exponents 2, 4, 8, ... are defined below zero."""
    even = p > 1 and np.log2(p) % 1 == 0
    return elementwise(
        lambda x: (np.where(x >= 0, x, np.nan) if p < 0 else x) ** p,
        lambda x, y: p * x ** (p - 1),
        curvature=CONCAVE if 0 < p < 1 else CONVEX,
        monotone=(WITH_SIGN if even else INCREASING if p > 0 else DECREASING,),
        sign=1,
        domain=() if even else ("nonneg" if p > 0 else "positive",),
        degrees=(p,),
        emit=lambda x: cp.power(x, p, approx=_is_simple_fraction(p)),
    )


def pnorm(p: float) -> Rule:
    """(sum |x|^p)^(1/p), with gradient sign(x) (|x| / y)^(p - 1). Below p = 1 it needs x >= 0."""
    return reduction(
        lambda x: np.linalg.norm(x if p > 1 else np.where(x >= 0, x, np.nan), p, axis=-1),
        lambda x, y: np.where(x < 0, -1, 1) * _shares(np.abs(x), y, p) ** (p - 1),
        curvature=CONVEX if p > 1 else CONCAVE,
        monotone=(WITH_SIGN if p > 1 else INCREASING,),
        sign=1,
        domain=() if p > 1 else ("nonneg",),
        degrees=(1,),
        kinked=p > 1,
        emit=(lambda x: cp.norm(x, 2, axis=1))
        if p == 2
        else _by_row(lambda x: cp.pnorm(x, p, approx=_is_simple_fraction(p))),
    )


def geo_mean(weights: tuple[float, ...]) -> Rule:
    """prod x^w, with gradient w y / x."""
    w = np.array(weights)
    return reduction(
        lambda x: (x**w).prod(axis=-1),
        lambda x, y: np.where(x > 0, w * _divide(y, x), np.inf),
        curvature=CONCAVE,
        monotone=(INCREASING,),
        sign=1,
        domain=("nonneg",),
        degrees=(1,),
        emit=_by_row(lambda x: cp.geo_mean(x, list(w), approx=_is_simple_fraction(*weights))),
    )


def matmul(vectors: tuple[bool, bool]) -> Rule:
    """A B, where `vectors` says which factors are one-dimensional. The gradients are G B^H and A^H G."""
    missing = tuple(axis for axis, is_vector in zip((-2, -1), vectors) if is_vector)

    def matrices(a: Array, b: Array) -> tuple[Array, Array]:
        return a[..., None, :] if vectors[0] else a, b[..., None] if vectors[1] else b

    def pullback(g: Array, y: Array, a: Array, b: Array) -> tuple[Array, Array]:
        (left, right), g = matrices(a, b), np.expand_dims(g, missing)
        to_left, to_right = g @ adjoint(right), adjoint(left) @ g
        return to_left[..., 0, :] if vectors[0] else to_left, to_right[..., 0] if vectors[1] else to_right

    return Rule(lambda a, b: np.matmul(*matrices(a, b)).squeeze(missing), pullback, **_COMPLEX)


def log_ratio(needs_positive: bool) -> Rule:
    """log(1 + b / a). Typed as log(a + b) - log(a), it also needs a > 0."""
    return Rule(
        lambda b, a: np.log1p(b / (np.where(a > 0, a, np.nan) if needs_positive else a)),
        lambda g, y, b, a: (g / (a + b), -g * b / (a * (a + b))),
        sign=WITH_SIGN,
    )


def _both(signal: Array, interference: Array) -> Array:
    """The total and the interference, stacked for one call to LAPACK."""
    total = interference + signal
    both = np.empty((2, *total.shape), dtype=total.dtype)
    both[0], both[1] = total, interference
    return both


def _log_det_ratio_pullback(g: Array, y: Array, b: Array, a: Array) -> tuple[Array, Array]:
    # (A + B)^-1 - A^-1 is written as a product, which stays accurate when B is tiny beside A.
    total, interference = linalg.inverse(_both(b, a))
    total = g[..., None, None] * total
    return total, -total @ b @ interference


def _log_det_ratio(b: Array, a: Array) -> Array:
    total, interference = linalg.cholesky(_both(b, a)).diagonal(0, -2, -1).real
    return 2 * np.log(total / interference).sum(axis=-1)


def _matrix_frac(x: Array, p: Array) -> Array:
    return ((linalg.inverse(linalg.cholesky(hermitian_part(p))) @ x) ** 2).sum(axis=(-1, -2))


def _matrix_frac_pullback(g: Array, y: Array, x: Array, p: Array) -> tuple[Array, Array]:
    solved, g = linalg.inverse(hermitian_part(p)) @ x, g[..., None, None]
    return 2 * g * solved, -g * solved @ adjoint(solved)


def _product_slope(x: Array, y: Array) -> Array:
    """The product of all other entries, without dividing by one that may be zero."""
    ones = np.ones_like(x[..., :1])
    before = np.concatenate([ones, x[..., :-1]], axis=-1).cumprod(axis=-1)
    return before * np.concatenate([ones, x[..., :0:-1]], axis=-1).cumprod(axis=-1)[..., ::-1]


def _balancer(x: Array) -> Array:
    values, basis = linalg.eigh(hermitian_part(x))
    top = np.abs(values).max(axis=-1, keepdims=True)
    values = np.where(values[..., :1] > 1e-15 * top, values, np.where(top > 0, top, 1))
    return linalg.from_spectrum(values**-0.5, basis)


def slope(data: tuple[str, Any, int]) -> Rule:
    """The gradient of another rule with respect to its argument k, as a value."""
    op, inner_data, k = data
    rule = rule_for(op, inner_data)

    def value(*args: Array) -> Array:
        assert rule.pullback is not None
        y = rule.value(*args)
        gradient = rule.pullback(np.ones(y.shape), y, *args)[k]
        if np.isrealobj(gradient) and np.isinf(gradient).any():  # a root at zero: steep, but finite
            inner = tuple(range(2, gradient.ndim))
            largest = np.abs(np.nan_to_num(gradient, posinf=0, neginf=0)).max(axis=inner, keepdims=True)
            steep = 1e6 * np.where(largest > 0, largest, 1)
            return np.clip(gradient, -steep, steep)
        return gradient

    return Rule(value, **_COMPLEX)


_COMPLEX: dict[str, Any] = {"takes_complex": True, "keeps_complex": True}
_RISING: dict[str, Any] = {"monotone": (INCREASING,)}
_CONVEX_RISING: dict[str, Any] = {"curvature": CONVEX, **_RISING}
_MAGNITUDE: dict[str, Any] = {"curvature": CONVEX, "monotone": (WITH_SIGN,), "sign": 1}
_LINEAR: dict[str, Any] = {"curvature": AFFINE, "takes_complex": True}

# fmt: off
RULES: dict[str, Rule] = {
    "anchor": Rule(lambda x: x, **_COMPLEX),
    "real": Rule(np.real, lambda g, y, x: (g,), **_LINEAR, **_RISING),
    "imag": Rule(np.imag, lambda g, y, x: (1j * g,), **_LINEAR),
    "conj": Rule(np.conj, lambda g, y, x: (g.conj(),), keeps_complex=True, **_LINEAR),
    "mul": Rule(np.multiply, lambda g, y, a, b: (g * b.conj(), g * a.conj()), **_COMPLEX),
    "scale": Rule(
        lambda s, x: _spread_like(s, x) * x,
        lambda g, y, s, x: ((g * x.conj()).sum(axis=tuple(range(2, g.ndim))), _spread_like(s, g).conj() * g),
        **_COMPLEX),
    "congruence": Rule(  # H X H^H, for an H that does not vary
        lambda h, x: h @ x @ adjoint(h), lambda g, y, h, x: (None, adjoint(h) @ g @ h), **_COMPLEX),
    "reciprocal": elementwise(lambda x: 1 / x, lambda x, y: -(y * y).conj(), sign=WITH_SIGN, **_COMPLEX),
    "inv": Rule(linalg.inverse, lambda g, y, x: (-adjoint(y) @ g @ adjoint(y),), **_COMPLEX),

    "exp": elementwise(np.exp, lambda x, y: y, sign=1, emit=cp.exp, **_CONVEX_RISING),
    "log": elementwise(
        np.log, lambda x, y: 1 / x, curvature=CONCAVE, domain=("positive",), emit=cp.log, **_RISING),
    "logistic": elementwise(
        lambda x: np.logaddexp(0, x), lambda x, y: special.expit(x),
        sign=1, emit=cp.logistic, **_CONVEX_RISING),
    "xexp": elementwise(
        lambda x: x * np.exp(x), lambda x, y: (1 + x) * np.exp(x),
        sign=1, domain=("nonneg",), emit=lambda x: cp.xexp(nonneg_wrap(x)), **_CONVEX_RISING),
    "huber": elementwise(
        lambda x: 2 * special.huber(1, x), lambda x, y: 2 * np.clip(x, -1, 1), emit=cp.huber, **_MAGNITUDE),
    "abs": elementwise(
        np.abs, lambda x, y: np.where(y == 0, 1, _divide(x, y)),
        degrees=(1,), kinked=True, takes_complex=True, emit=cp.abs, **_MAGNITUDE),
    "abs2": elementwise(
        lambda x: (x * x.conj()).real, lambda x, y: 2 * x,
        degrees=(2,), takes_complex=True, emit=cp.square, **_MAGNITUDE),
    "maximum": Rule(
        np.maximum, lambda g, y, a, b: (g * (a >= b), g * (a < b)), curvature=CONVEX,
        monotone=(INCREASING, INCREASING), sign=WITH_SIGN, degrees=(1,), kinked=True, emit=cp.maximum),
    "rel_entr": Rule(
        special.rel_entr, lambda g, y, a, b: (g * (np.log(a / b) + 1), -g * a / b), curvature=CONVEX,
        monotone=(0, DECREASING), domain=("nonneg", "positive"), degrees=(1,), emit=cp.rel_entr),
    "sin": elementwise(np.sin, lambda x, y: np.cos(x)),
    "cos": elementwise(np.cos, lambda x, y: -np.sin(x)),
    "tan": elementwise(
        lambda x: np.tan(np.where(abs(x) < np.pi / 2, x, np.nan)), lambda x, y: 1 + y**2, **_RISING),
    "sinh": elementwise(np.sinh, lambda x, y: np.cosh(x), sign=WITH_SIGN, **_RISING),
    "tanh": elementwise(np.tanh, lambda x, y: 1 - y**2, sign=WITH_SIGN, **_RISING),
    "asinh": elementwise(np.arcsinh, lambda x, y: 1 / np.hypot(1, x), sign=WITH_SIGN, **_RISING),
    "atanh": elementwise(np.arctanh, lambda x, y: 1 / (1 - x**2), sign=WITH_SIGN, **_RISING),
    "normcdf": elementwise(
        special.ndtr, lambda x, y: np.exp(-x * x / 2) / np.sqrt(2 * np.pi), sign=1, **_RISING),

    "sum_squares": reduction(
        lambda x: (x * x.conj()).real.sum(axis=-1), lambda x, y: 2 * x,
        degrees=(2,), takes_complex=True, emit=_by_row(cp.sum_squares), **_MAGNITUDE),
    "max": reduction(
        lambda x: x.max(axis=-1), lambda x, y: np.arange(x.shape[-1]) == x.argmax(axis=-1)[..., None],
        sign=WITH_SIGN, degrees=(1,), kinked=True, emit=lambda x: cp.max(x, axis=1), **_CONVEX_RISING),
    "log_sum_exp": reduction(
        lambda x: special.logsumexp(x, axis=-1), lambda x, y: np.exp(x - y),
        emit=lambda x: cp.log_sum_exp(x, axis=1), **_CONVEX_RISING),
    "prod": reduction(lambda x: x.prod(axis=-1), _product_slope),
    "quad_over_lin": Rule(
        lambda x, t: (x * x).sum(axis=-1) / np.where(t > 0, t, np.nan),
        lambda g, y, x, t: (2 * (g / t)[..., None] * x, -g * y / t),
        1, CONVEX, (WITH_SIGN, DECREASING), 1, ("", "positive"), (2, -1), emit=_by_row(cp.quad_over_lin)),

    "log_det": Rule(  # the gradient is the inverse
        lambda x: linalg.log_det(hermitian_part(x)),
        lambda g, y, x: (g[..., None, None] * linalg.inverse(hermitian_part(x)),),
        2, CONCAVE, domain=("definite",), takes_complex=True, hermitian=True, emit=cp.log_det),
    "log_det_ratio": Rule(  # log det(A + B) - log det(A), of (B, A)
        _log_det_ratio, _log_det_ratio_pullback, 2, takes_complex=True, hermitian=True),
    "tr_inv": spectral(
        lambda s: (1 / np.where(s > 0, s, np.nan)).sum(axis=-1), lambda s: -1 / s**2,
        curvature=CONVEX, sign=1, domain=("definite",), degrees=(-1,), emit=cp.tr_inv),
    "entropy": spectral(
        lambda s: special.entr(np.where(abs(s) < 1e-12 * s[..., -1:], 0, s)).sum(axis=-1),
        lambda s: -1 - np.log(np.maximum(s, 1e-300)),
        curvature=CONCAVE, domain=("psd",), emit=cp.von_neumann_entr),
    "sigma_max": singular(1, cp.sigma_max),
    "nuclear_norm": singular(None, cp.normNuc),
    "matrix_frac": Rule(
        _matrix_frac, _matrix_frac_pullback, 2, CONVEX,
        sign=1, domain=("", "definite"), degrees=(2, -1), emit=cp.matrix_frac),
    "quad_form": Rule(  # Re tr(X^H W X)
        lambda x, w: (x.conj() * (w @ x)).real.sum(axis=(-1, -2)),
        lambda g, y, x, w: (g[..., None, None] * (w + adjoint(w)) @ x, g[..., None, None] * x @ adjoint(x)),
        2, takes_complex=True),

    "whitener": Rule(lambda a: linalg.inverse(linalg.cholesky(a)), **_COMPLEX),  # W A W^H = I
    "balancer": Rule(_balancer, **_COMPLEX),  # the same, but a multiple of I where A is not definite
    "psd_root": Rule(linalg.psd_root, **_COMPLEX),
}

FAMILIES: dict[str, Callable[[Any], Rule]] = {
    "power": power,
    "pnorm": pnorm,
    "geo_mean": geo_mean,
    "matmul": matmul,
    "log_ratio": log_ratio,
    "slope": slope,
    "sum_largest": lambda w: ordered(w, _by_row(lambda x: _largest_entries(x, w))),
    "dotsort": lambda w: ordered(w, _by_row(lambda x: cp.dotsort(x, np.array(w)))),
    "eigen_sum": lambda w: spectral(
        lambda s: s @ np.array(w), lambda s: np.array(w), curvature=CONVEX, degrees=(1,), kinked=True,
        emit=lambda x: _largest_eigenvalues(x, sum(w), x.shape[0] // len(w))),
}
# fmt: on


def _largest_entries(x: cp.Expression, weights: tuple[float, ...]) -> cp.Expression:
    # CVXPY's sum_largest fails on a count that is not an int once its argument has a value.
    count = sum(weights)
    return cp.dotsort(x, np.array(weights)) if count % 1 else cp.sum_largest(x, int(count))


def _largest_eigenvalues(matrix: cp.Expression, count: float, copies: int) -> cp.Expression:
    # A complex matrix arrives as a real one of twice the size, with each eigenvalue twice.
    if count <= 1:
        return copies * count * cp.lambda_max(matrix)
    return cp.lambda_sum_largest(matrix, copies * count)


@lru_cache(maxsize=1024)
def rule_for(op: str, data: Any = None) -> Rule:
    """The rule of an operation; a family such as "power" builds it from the node's data."""
    return RULES[op] if op in RULES else FAMILIES[op](data)

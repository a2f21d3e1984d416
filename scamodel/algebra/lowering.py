"""CVXPY expressions to nodes: one entry per CVXPY atom."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from scamodel.algebra import build, maps, rates
from scamodel.algebra.build import apply, rearrange
from scamodel.algebra.leaves import Kind, ParameterInfo, TagInfo, VariableInfo
from scamodel.algebra.nodes import Node, constant, make
from scamodel.algebra.printing import show
from scamodel.algebra.rules import largest_weights
from scamodel.errors import ModelError

Lower = Callable[..., Node]  # (CVXPY atom, *lowered arguments) -> node


class Lowering:
    """Lowers the expressions of one model, each shared subexpression once.

    Attributes:
        variables, parameters: The CVXPY leaves met so far, by the node that stands for each.
        checks: Functions to call with a node's value before each solve. They raise on bad data.
    """

    def __init__(self) -> None:
        self.variables: dict[Node, cp.Variable] = {}
        self.parameters: dict[Node, cp.Parameter] = {}
        self._lowered: dict[
            int, tuple[cp.Expression, Node]
        ] = {}  # holding the expression keeps its id unique
        self.checks: list[tuple[Node, Callable[[np.ndarray], object]]] = []
        self._leaves: dict[int, Node] = {}

    def __call__(self, root: cp.Expression) -> Node:
        lowered = self._lowered
        pending = [root]
        while pending:
            expression = pending[-1]
            if id(expression) in lowered:
                pending.pop()
                continue
            children = _children(expression)
            missing = [child for child in children if id(child) not in lowered]
            if missing:
                pending += reversed(missing)
                continue
            args = [lowered[id(child)][1] for child in children]
            node = self._atom(expression, args) if args else self._leaf(expression)
            lowered[id(expression)] = expression, node
        return lowered[id(root)][1]

    def _leaf(self, leaf: Any) -> Node:
        if isinstance(leaf, cp.Constant):
            node = constant(
                leaf.value.toarray() if scipy.sparse.issparse(leaf.value) else np.asarray(leaf.value)
            )
            return build.reshape(node, leaf.shape)
        if leaf.id not in self._leaves:
            if isinstance(leaf, cp.Variable):
                node = Node(
                    "variable", (), VariableInfo(leaf.name(), _kind(leaf)), leaf.shape, leaf.is_complex()
                )
                self.variables[node] = leaf
            else:
                node = Node("parameter", (), ParameterInfo(leaf.name()), leaf.shape, leaf.is_complex())
                self.parameters[node] = leaf
            self._leaves[leaf.id] = node
        return self._leaves[leaf.id]

    def _atom(self, atom: Any, args: list[Node]) -> Node:
        name = type(atom).__name__
        for arg in args:
            if arg.op == "constant" and any([other.op != "constant" for other in args]):
                require_finite(arg, lambda: f"{name}({', '.join(show(part, 2) for part in args[:3])})")
        if name == "Tag" and _is_known(atom):
            data = TagInfo(atom.kind, tuple(map(self, atom.owners)))
            return (
                make("tag", tuple(args), data, args[0].shape, args[0].complex) if args[0].varying else args[0]
            )
        if name == "Checked":
            self.checks.append((args[0], atom.check))
        if name in ATOMS and _is_known(atom):
            node = ATOMS[name](atom, *args)
            return node if node.shape == atom.shape else build.reshape(node, tuple(map(int, atom.shape)))
        if all(map(build.is_constant, args)):
            return constant(atom.numeric([arg.data for arg in args]))
        raise ModelError(
            f"There is no rule for the atom {name}, in {name}({', '.join(show(arg, 3) for arg in args[:3])}). "
            "Write the model with differentiable or convex atoms; docs/modelling.md lists them."
        )


def require_finite(node: Node, place: Callable[[], str]) -> None:
    if node.op == "constant" and not np.isfinite(node.data).all():
        raise ModelError(f"The data in {place()} holds {describe_non_finite(node.data)}.")


def describe_non_finite(array: np.ndarray) -> str:
    index = np.argwhere(~np.isfinite(array))[0]
    what = "NaN" if np.isnan(array[tuple(index)]) else "infinity (or a division by zero)"
    return f"{what} at index {index.tolist()}" if array.ndim else what


def _is_known(atom: Any) -> bool:
    return type(atom).__module__.startswith(("cvxpy.", "scamodel."))


def _children(expression: Any) -> list[cp.Expression]:
    name = type(expression).__name__
    if name == "Tag" and expression.stand_in is not None:
        return [*expression.args, expression.stand_in]
    if name == "huber":
        return [*expression.args, expression.M]
    if name == "indicator":
        raise ModelError("There is no rule for the atom indicator. Pass its constraints to Problem instead.")
    return expression.args


def _kind(variable: cp.Variable) -> Kind:
    attributes, is_complex = variable.attributes, variable.is_complex()
    if attributes["boolean"] or attributes["integer"]:
        raise ModelError(
            f"The variable {variable.name()} is integer or boolean, and only continuous variables have "
            "prices. Relax it to an interval, and round the result."
        )
    support = None
    if attributes["diag"] or attributes["imag"] or variable.sparse_idx is not None:
        used = np.ones((*variable.shape, 1 + is_complex), dtype=bool)
        if attributes["diag"]:
            used &= np.eye(variable.shape[-1], dtype=bool)[..., None]
        if variable.sparse_idx is not None:
            pattern = np.zeros(variable.shape, dtype=bool)
            pattern[tuple(variable.sparse_idx)] = True
            used &= pattern[..., None]
        used[..., 0] &= not attributes["imag"]
        support = tuple(np.flatnonzero(used).tolist())
    hermitian = any(attributes[name] for name in ("hermitian", "symmetric", "PSD", "NSD"))
    return Kind(tuple(map(int, variable.shape)), is_complex, hermitian, support)


def axes_last(axis: Any, array: np.ndarray) -> np.ndarray:
    """`array` with the axes to reduce merged, in CVXPY's order, into the last one."""
    axes = list(range(array.ndim)) if axis is None else [a % array.ndim for a in np.atleast_1d(axis)]
    others = [a for a in range(array.ndim) if a not in axes]
    return array.transpose(others + axes[::-1]).reshape(*(array.shape[a] for a in others), -1)


def _rows(atom: Any, x: Node) -> Node:
    """`x`, arranged for a reduction in which the order of the entries does not matter."""
    return build.flatten(x) if atom.axis is None else rearrange(x, lambda a: axes_last(atom.axis, a))


def _sum(atom: Any, x: Node) -> Node:
    if atom.axis is None or atom.size == 1:
        return build.total(x)
    return build.remap(maps.row_sums(axes_last(atom.axis, maps.positions(x.shape))), x)


def _prefixes(atom: Any, x: Node, padding: int | None) -> np.ndarray:
    """For a cumulative atom: per entry, the flat indices up to it. `padding` None repeats the first."""
    index = maps.positions(x.shape if atom.axis is not None and x.shape else (x.size,))
    axis = (atom.axis or 0) % index.ndim
    lines = np.moveaxis(index, axis, -1)[..., None, :]
    inside = np.tri(index.shape[axis], dtype=bool)
    return np.moveaxis(np.where(inside, lines, lines[..., :1] if padding is None else padding), -2, axis)


def _cumprod(atom: Any, x: Node) -> Node:
    padded = build.concat([x, constant(1.0)])
    return apply("prod", build.remap(maps.gather(_prefixes(atom, x, x.size)), padded))


def _moved(atom: Any, *parts: Node) -> Node:
    """Any atom that only moves entries or pads with zeros: run it on the entries' indices."""
    if all(map(build.is_constant, parts)):
        return constant(atom.numeric([part.data for part in parts]))
    starts = np.cumsum([1] + [part.size for part in parts])
    moved = atom.numeric([maps.positions(part.shape) + start for part, start in zip(parts, starts)])
    sources = np.rint(moved).astype(int).reshape(atom.shape) - 1
    return build.remap(maps.gather(sources), parts[0] if len(parts) == 1 else build.concat(parts))


def _matmul(atom: Any, left: Node, right: Node) -> Node:
    if not left.shape or not right.shape:
        return build.mul(left, right)
    if len(left.shape) == len(right.shape) == 1 and left.op == "matmul" and left.args[0] is build.conj(right):
        weight = left.args[1]
        if build.is_constant(weight) and np.allclose(
            weight.data, weight.data.conj().T, 0, 1e-9 * abs(weight.data).max()
        ):
            return _quad_form(atom, right, weight)
    return build.matmul(left, right)


def _kron(atom: Any, left: Node, right: Node) -> Node:
    return build.mul(
        rearrange(left, lambda a: np.kron(a, np.ones(right.shape, dtype=int))),
        rearrange(right, lambda a: np.kron(np.ones(left.shape, dtype=int), a)),
    )


def _convolve(atom: Any, left: Node, right: Node) -> Node:
    lags = np.arange(left.size + right.size - 1)[:, None] - np.arange(right.size)
    toeplitz = build.remap(maps.gather(np.where((lags >= 0) & (lags < left.size), lags, -1)), left)
    return build.matmul(toeplitz, build.flatten(right))


def _power(atom: Any, x: Node) -> Node:
    if not isinstance(atom.p, cp.Constant):
        raise ModelError(
            f"There is no rule for power({show(x)}, p) with a parameter as p. Use exp(p * log(x))."
        )
    p = float(atom.p.value)
    if p in (0, 1):
        return x if p else build.full(x.shape, 1)
    if p != 2:
        return apply("power", x, data=p)
    if x.op == "pnorm" and x.data == 2:
        return apply("sum_squares", x.args[0])
    return apply("abs2", x.args[0] if x.op == "abs" else x)


def _as_real(x: Node) -> Node:
    """Real and imaginary parts, one after the other along the last axis."""
    if not x.complex:
        return x
    both = build.stack([build.real(x), build.imag(x)])
    return rearrange(both, lambda a: np.concatenate(list(a), axis=-1))


def _embedded(x: Node) -> Node:
    """The real matrix [[Re, -Im], [Im, Re]], which has each singular value of `x` twice."""
    parts = build.stack([build.real(x), build.imag(x), build.negate(build.imag(x))])
    return rearrange(parts, lambda a: np.block([[a[0], a[2]], [a[1], a[0]]]))


def _columns(x: Node) -> Node:
    return x if len(x.shape) == 2 else build.reshape(x, (x.size, 1))


def _pnorm(atom: Any, x: Node) -> Node:
    p, rows = float(atom.original_p), _rows(atom, x)
    if rows.complex:
        rows = _as_real(rows) if p == 2 else apply("abs", rows)
    return apply("pnorm", rows, data=p)


def _geo_mean(atom: Any, x: Node) -> Node:
    weights = np.array(atom.p, dtype=float)
    rows = rearrange(x, lambda a: axes_last(atom.axis, a)[..., atom._keep])  # zero weights are dropped
    if len(weights) == 1:
        return rows
    return apply("geo_mean", rows, data=tuple((weights / weights.sum()).tolist()))


def _quad_over_lin(atom: Any, x: Node, y: Node) -> Node:
    rows, y = _rows(atom, x), build.reshape(y, ())
    if not y.varying:
        return build.scale(build.reciprocal(y), apply("sum_squares", rows))
    return apply("quad_over_lin", _as_real(rows), build.broadcast(y, rows.shape[:-1]))


def _quad_form(atom: Any, x: Node, weight: Node) -> Node:
    return apply("quad_form", _columns(x), _columns(weight))


def _matrix_frac(atom: Any, x: Node, weight: Node) -> Node:
    x = _columns(x)
    if x.complex or weight.complex:
        parts = build.stack([build.real(x), build.imag(x)])
        x, weight = build.reshape(parts, (2 * x.shape[0], x.shape[1])), _embedded(weight)
    return apply("matrix_frac", x, weight)


def _dotsort(atom: Any, x: Node, weights: Node) -> Node:
    if not build.is_constant(weights):
        raise ModelError(f"There is no rule for dotsort({show(x)}, W) with a parameter as W.")
    padded = np.r_[weights.data.reshape(-1), np.zeros(x.size - weights.size)]
    return apply("dotsort", build.flatten(x), data=tuple(np.sort(padded).tolist()))


def _sum_largest(atom: Any, x: Node) -> Node:
    rows = _rows(atom, x)
    return apply("sum_largest", rows, data=largest_weights(rows.shape[-1], atom.k))


def largest_eigenvalues(x: Node, count: float = 1) -> Node:
    return apply("eigen_sum", x, data=largest_weights(x.shape[-1], count))


def _pairwise(op: str) -> Lower:
    return lambda atom, *args: reduce(
        lambda a, b: apply(op, a, b), [build.broadcast(arg, atom.shape) for arg in args]
    )


def _mirrored(lower: Lower) -> Lower:
    return lambda atom, *args: build.negate(lower(atom, *map(build.negate, args)))


def _max(atom: Any, x: Node) -> Node:
    return apply("max", _rows(atom, x))


def _trace(atom: Any, x: Node) -> Node:
    is_hermitian = x.op == "variable" and x.data.kind.hermitian
    return build.real(build.trace(x)) if is_hermitian else build.trace(x)


def _plain(function: Callable[..., Node]) -> Lower:
    return lambda atom, *args: function(*args)


def _rule(op: str) -> Lower:
    return lambda atom, *args: apply(op, *args)


_MOVERS = "transpose diag_vec diag_mat upper_tri Hstack Vstack Concatenate"
_WRAPS = "nonneg nonpos psd nsd symmetric hermitian skew_symmetric"
_SAME_NAME = "exp logistic xexp abs sin cos tan sinh tanh asinh atanh normcdf tr_inv"

ATOMS: dict[str, Lower] = {
    **dict.fromkeys(_MOVERS.split(), _moved),
    **{f"{name}_wrap": lambda atom, x: x for name in _WRAPS.split()},
    **{name: _rule(name) for name in _SAME_NAME.split()},
    "AddExpression": lambda atom, *args: rates.pair_up(
        build.add(*[build.broadcast(a, atom.shape) for a in args])
    ),
    "NegExpression": _plain(build.negate),
    "MulExpression": _matmul,
    "multiply": _plain(build.mul),
    "DivExpression": lambda atom, a, b: build.mul(a, build.reciprocal(b)),
    "Promote": lambda atom, x: build.broadcast(build.reshape(x, ()), atom.shape),
    "broadcast_to": lambda atom, x: build.broadcast(x, atom.shape),
    "index": lambda atom, x: rearrange(x, lambda a: a[atom._orig_key]),
    "special_index": lambda atom, x: rearrange(x, lambda a: a[atom.key]),
    "reshape": lambda atom, x: rearrange(x, lambda a: a.reshape(atom.shape, order=atom.order)),
    "Sum": _sum,
    "cumsum": lambda atom, x: build.remap(maps.row_sums(_prefixes(atom, x, -1)), x),
    "Trace": _trace,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "conj": _plain(build.conj),
    "real": _plain(build.real),
    "imag": _plain(build.imag),
    "log": _plain(rates.log),
    "log1p": _plain(rates.log1p),
    "Power": _power,
    "PowerApprox": _power,
    "entr": lambda atom, x: build.negate(apply("rel_entr", x, build.full(x.shape, 1))),
    "rel_entr": _pairwise("rel_entr"),
    "kl_div": lambda atom, x, y: build.add(
        _pairwise("rel_entr")(atom, x, y),
        build.broadcast(build.negate(x), atom.shape),
        build.broadcast(y, atom.shape),
    ),
    "huber": lambda atom, x, m: build.mul(build.mul(m, m), apply("huber", build.mul(build.reciprocal(m), x))),
    "maximum": _pairwise("maximum"),
    "minimum": _mirrored(_pairwise("maximum")),
    "max": _max,
    "min": _mirrored(_max),
    "cummax": lambda atom, x: apply("max", build.remap(maps.gather(_prefixes(atom, x, None)), x)),
    "cumprod": _cumprod,
    "Prod": lambda atom, x: apply("prod", _rows(atom, x)),
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "log_sum_exp": lambda atom, x: apply("log_sum_exp", _rows(atom, x)),
    "norm1": lambda atom, x: _sum(atom, apply("abs", x)),
    "norm_inf": lambda atom, x: _max(atom, apply("abs", x)),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "GeoMean": _geo_mean,
    "GeoMeanApprox": _geo_mean,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "MatrixFrac": _matrix_frac,
    "log_det": _plain(rates.log_det),
    "lambda_max": _plain(largest_eigenvalues),
    "lambda_sum_largest": lambda atom, x: largest_eigenvalues(x, atom.k),
    "von_neumann_entr": _rule("entropy"),
    "sigma_max": lambda atom, x: apply("sigma_max", _embedded(x) if x.complex else x),
    "normNuc": lambda atom, x: (
        build.scale(0.5, apply("nuclear_norm", _embedded(x))) if x.complex else apply("nuclear_norm", x)
    ),
    "Inverse": _rule("inv"),
    "QuadraticForm": _quad_form,
    "WeightedSum": lambda atom, gains, *parts: build.fused_sum("mix", gains, parts),
    "CongruenceSum": lambda atom, channels, *parts: build.fused_sum("spread", channels, parts),
    "LogRatio": lambda atom, b, a: build.total(rates.log_ratio(b, a, needs_positive=True)),
    "LogDetRatio": _rule("log_det_ratio"),
    "Anchor": _plain(build.anchor),
    "Checked": lambda atom, x: x,
}

"""Constructors of nodes. They fold constants and pick one spelling, so that patterns can be matched.

Beside the rules of `rules.py` there are five linear operations: "add", "concat" (flat), "map", and the
fused sums "mix" (of gains[k] * x_k) and "spread" (of H[k] X_k H[k]^H), whose first argument is the stack.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from scamodel.algebra import maps
from scamodel.algebra.maps import Map
from scamodel.algebra.nodes import Node, Shape, constant, make
from scamodel.algebra.rules import rule_for

FUSED = ("mix", "spread")
STRUCTURAL = ("add", "concat", "map", *FUSED)


def is_constant(node: Node) -> bool:
    return node.op == "constant"


def is_zero(node: Node) -> bool:
    return node.op == "constant" and not (node.size and (node.data.item(0) or np.count_nonzero(node.data)))


def full(shape: Shape, value: float) -> Node:
    return constant(np.full(shape, value) if shape else float(value))


def apply(op: str, *args: Node, data: Any = None, shape: Shape | None = None) -> Node:
    """The rule `op` on `args`. The shape is the first argument's, less the axes that the rule reduces."""
    rule = rule_for(op, data)
    if not rule.takes_complex:
        args = tuple(map(real, args))
    if not args[-1].varying and all([arg.op == "constant" for arg in args]):
        with np.errstate(all="ignore"):
            return constant(rule.value(*(arg.data[None, None] for arg in args))[0, 0])
    if shape is None:
        shape = args[0].shape[: len(args[0].shape) - rule.axes]
    return make(op, args, data, shape, rule.keeps_complex and any([arg.complex for arg in args]))


def anchor(node: Node) -> Node:
    """`node`, held at the current iterate."""
    return make("anchor", (node,), None, node.shape, node.complex) if node.variables else node


def real(node: Node) -> Node:
    return apply("real", node) if node.complex else node


def imag(node: Node) -> Node:
    return apply("imag", node) if node.complex else full(node.shape, 0)


def conj(node: Node) -> Node:
    if not node.complex:
        return node
    if node.op == "conj":
        return node.args[0]
    if node.op == "map" and node.args[0].op != "map":
        return remap(node.data, conj(node.args[0]))
    return apply("conj", node)


def remap(linear_map: Map, node: Node) -> Node:
    if node.op == "constant":
        return constant(linear_map(node.data))
    if linear_map.is_gather:
        if node.op == "map" and node.data.is_gather:
            linear_map = maps.gather(node.data.columns[linear_map.columns].reshape(linear_map.shape))
            node = node.args[0]
        if linear_map.shape == node.shape and linear_map == maps.reshaping(node.shape):
            return node
    return make("map", (node,), linear_map, linear_map.shape, node.complex)


def rearrange(node: Node, how: Callable[[np.ndarray], Any]) -> Node:
    """The entries of `node`, moved as `how` moves those of an array."""
    if node.op == "constant":
        return constant(how(node.data))
    return remap(maps.gather(how(maps.positions(node.shape))), node)


def reshape(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else remap(maps.reshaping(shape), node)


def flatten(node: Node) -> Node:
    return reshape(node, (node.size,))


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    return rearrange(node, lambda array: np.full(shape, array))


def transpose(node: Node) -> Node:
    return remap(maps.transposition(node.shape), node) if len(node.shape) > 1 else node


def adjoint(node: Node) -> Node:
    if node.op == "constant" and len(node.shape) == 2:
        return constant(node.data.conj().T)
    return transpose(conj(node))


def hermitian_part(node: Node) -> Node:
    return scale(0.5, add(node, adjoint(node)))


def trace(node: Node) -> Node:
    return remap(maps.tracing(node.shape), node)


def total(node: Node) -> Node:
    """The sum of all entries."""
    if node.op == "abs2":
        return apply("sum_squares", flatten(node.args[0]))
    if node.op == "mul" and len(node.shape) == 2:  # CVXPY spells trace(A @ B) as sum(A * B.T)
        product = _as_congruence(node.args[0], transpose(node.args[1]))
        if product is not None:
            return trace(product)
    return remap(maps.summation(node.shape), node) if node.shape else node


def concat(parts: Sequence[Node]) -> Node:
    """All entries of all parts, as one vector."""
    if len(parts) == 1:
        return flatten(parts[0])
    if all(map(is_constant, parts)):
        return constant(np.concatenate([part.data.reshape(-1) for part in parts]))
    size = sum(part.size for part in parts)
    return make("concat", tuple(parts), None, (size,), any(part.complex for part in parts))


def stack(parts: Sequence[Node]) -> Node:
    return reshape(concat(parts), (len(parts), *parts[0].shape))


def summands(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "add" else (node,)


def split_factor(node: Node) -> tuple[Any, Node]:
    """(number, rest), such that node = number * rest."""
    if node.op == "scale" and node.args[0].op == "constant":
        return node.args[0].data.item(), node.args[1]
    return 1.0, node


def add(*parts: Node) -> Node:
    """The sum of equally shaped parts. Multiples of one node are merged."""
    factors: dict[Node, Any] = {}
    for part in parts:
        for summand in summands(part):
            factor, rest = split_factor(summand)
            factors[rest] = factors.get(rest, 0.0) + factor
    args = [scale(factor, rest) for rest, factor in factors.items() if factor != 0 and not is_zero(rest)]
    if len(args) == 1:
        return args[0]
    if all(map(is_constant, args)):
        return constant(sum((arg.data for arg in args), np.zeros(parts[0].shape)))
    return make("add", tuple(args), None, args[0].shape, any([arg.complex for arg in args]))


def negate(node: Node) -> Node:
    return add(*(scale(-1.0, part) for part in node.args)) if node.op == "add" else scale(-1.0, node)


def subtract(left: Node, right: Node) -> Node:
    return left if is_zero(right) else negate(right) if is_zero(left) else add(left, negate(right))


def scale(factor: Node | complex, node: Node) -> Node:
    """A scalar times `node`."""
    if isinstance(factor, Node):
        if factor.op != "constant":
            if node.op == "constant" and not node.shape:
                return scale(node, factor)
            return node if is_zero(node) else apply("scale", factor, node, shape=node.shape)
        factor = factor.data.item()
    if factor == 1:
        return node
    inner, node = split_factor(node)
    factor = factor * inner
    if factor == 0:
        return full(node.shape, 0)
    if factor == 1:
        return node
    if node.op == "constant":
        with np.errstate(all="ignore"):
            return constant(factor * node.data)
    number = constant(factor if isinstance(factor, complex) else float(factor))
    return make("scale", (number, node), None, node.shape, node.complex or number.complex)


def _as_scalar(node: Node) -> Node | None:
    """The scalar that `node` repeats, if it is plainly one."""
    if node.size == 1:
        return reshape(node, ())
    if node.op == "map" and node.data.is_gather and node.args[0].size == 1:
        return reshape(node.args[0], ())
    if node.op == "constant" and (node.data == node.data.flat[0]).all():
        return constant(node.data.flat[0])
    return None


def mul(left: Node, right: Node) -> Node:
    """The elementwise product. Of the two factors, one that does not vary comes first."""
    if left.variables and not right.variables:
        left, right = right, left
    shape = left.shape if left.shape == right.shape else np.broadcast_shapes(left.shape, right.shape)
    if is_zero(left) or is_zero(right):
        return full(shape, 0)
    if left.variables and (conj(left) is right if left.complex else left is right):
        return apply("abs2", right if left.op == "conj" else left)
    if left.op == "constant" or left.size > 1 or not (shape and left.shape == right.shape):
        if (scalar := _as_scalar(left)) is not None:
            return scale(scalar, broadcast(right, shape))
        if left.variables and (scalar := _as_scalar(right)) is not None:
            return scale(scalar, broadcast(left, shape))
    return apply("mul", broadcast(left, shape), broadcast(right, shape))


def reciprocal(node: Node) -> Node:
    scalar = _as_scalar(node) if node.size > 1 and not node.varying else None
    if scalar is not None:
        return broadcast(apply("reciprocal", scalar), node.shape)
    return apply("reciprocal", node)


def congruence(channel: Node, matrix: Node) -> Node:
    """H X H^H, for an H without variables."""
    shape = (channel.shape[0],) * 2
    if is_zero(channel) or is_zero(matrix):
        return full(shape, 0)
    if matrix.op == "congruence":
        channel, matrix = matmul(channel, matrix.args[0]), matrix.args[1]
    return apply("congruence", channel, matrix, shape=shape)


def _as_congruence(left: Node, right: Node) -> Node | None:
    """`left @ right` as H X H^H, if it is (H X) H^H or H (X H^H)."""
    if left.op == "matmul" and not right.variables:
        (outer, matrix), mirror = left.args, right
    elif right.op == "matmul" and not left.variables:
        outer, (matrix, mirror) = left, right.args
    else:
        return None
    if outer.variables or len(outer.shape) > 2 or len(matrix.shape) != 2 or adjoint(outer) is not mirror:
        return None
    if len(outer.shape) == 1:
        return reshape(congruence(reshape(outer, (1, outer.size)), matrix), ())
    return congruence(outer, matrix)


def matmul(left: Node, right: Node) -> Node:
    vectors = (len(left.shape) == 1, len(right.shape) == 1)
    shape = left.shape[:-1] + (() if vectors[1] else right.shape[-1:])
    if is_zero(left) or is_zero(right):
        return full(shape, 0)
    if all(vectors) and left.variables and conj(left) is right:
        return apply("sum_squares", right)
    return _as_congruence(left, right) or apply("matmul", left, right, data=vectors, shape=shape)


def fused_sum(op: str, coefficients: Node, parts: Sequence[Node]) -> Node:
    """A "mix" or "spread" node."""
    is_complex = coefficients.complex or parts[0].complex
    fusable = all([part.varying and part.complex == parts[0].complex for part in parts])
    if len(parts) == 1 or not fusable or coefficients.varying or (op == "mix" and is_complex):
        return add(*(_fused_summand(op, coefficients, k, part) for k, part in enumerate(parts)))
    shape = parts[0].shape if op == "mix" else (coefficients.shape[1],) * 2
    return make(op, (coefficients, *parts), None, shape, is_complex)


def _fused_summand(op: str, coefficients: Node, k: int, part: Node) -> Node:
    coefficient = rearrange(coefficients, itemgetter(k))
    return mul(coefficient, part) if op == "mix" else congruence(coefficient, part)


def summand_at(node: Node, position: int) -> Node:
    """What argument `position` contributes to a plain or fused sum."""
    if node.op == "add":
        return node.args[position]
    return _fused_summand(node.op, node.args[0], position - 1, node.args[position])


def unfuse(node: Node) -> Node:
    """A fused sum as a plain one."""
    return add(*(summand_at(node, position) for position in range(1, len(node.args))))

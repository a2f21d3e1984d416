"""A block restated for its solvers: plainer limits, and null constraints eliminated."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from scamodel.algebra import build, maps
from scamodel.algebra.leaves import Kind, VariableInfo
from scamodel.algebra.nodes import Node, constant
from scamodel.responses.affine import is_linear
from scamodel.structure.blocks import Block
from scamodel.structure.constraints import Limit


def simplified(block: Block) -> tuple[Block, dict[int, np.ndarray]]:
    """An equivalent block, and for each variable that was replaced by S in Q = B S B^H, its B.

    U^H Q = 0 leaves the semidefinite cone no interior, which solvers need. The smaller S has one.
    """
    limits = [plainer for limit in block.limits for plainer in _plainer(limit)]
    nulls: dict[Node, list[Limit]] = {}
    for limit in limits:
        if limit.condition.kind == "zero" and _nulled_directions(limit.model) is not None:
            nulls.setdefault(next(iter(limit.model.variables)), []).append(limit)
    variables, pieces, bases = list(block.variables), block.pieces, {}
    for variable, own in nulls.items():
        rows = np.vstack([_nulled_directions(limit.model) for limit in own])  # type: ignore[misc]
        rows = rows if variable.complex else np.vstack([rows.real, rows.imag])
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = scipy.linalg.null_space(rows / np.where(norms > 0, norms, 1), rcond=1e-10)
        if not basis.shape[1]:
            continue
        kind = Kind((basis.shape[1],) * 2, variable.complex, hermitian=True)
        small = Node("variable", (), VariableInfo(variable.data.name, kind), kind.shape, kind.complex)
        position = variables.index(variable)
        variables[position], bases[position] = small, basis
        pieces = [replace(piece, node=_reduced(piece.node, variable, small, basis)) for piece in pieces]
        limits = [
            replace(
                limit,
                model=small if _is_cone(limit, variable) else _reduced(limit.model, variable, small, basis),
            )
            for limit in limits
            if limit not in own
        ]
    return Block(block.users, variables, pieces, limits), bases


def _is_cone(limit: Limit, variable: Node) -> bool:
    return limit.condition.kind == "psd" and limit.model is variable


def _reduced(root: Node, variable: Node, small: Node, basis: np.ndarray) -> Node:
    lifted = build.congruence(constant(basis), small)

    def change(node: Node) -> Node:
        if node.op == "map" and node.args[0] is lifted and node.data == maps.tracing(lifted.shape):
            return build.trace(small)
        return lifted if node is variable else node

    return build.rewrite([root], change, lambda node: variable in node.variables)[0]


def _nulled_directions(node: Node) -> np.ndarray | None:
    """U^H, if `node` is U^H Q or Q U for a constant U and a Hermitian variable Q."""
    if node.op == "matmul":
        for k, (matrix, other) in enumerate((node.args, node.args[::-1])):
            if build.is_constant(matrix) and other.op == "variable" and len(other.shape) == 2:
                is_full = other.data.kind.hermitian and other.data.kind.support is None
                return np.atleast_2d(matrix.data.conj().T if k else matrix.data) if is_full else None
    return None


def _plainer(limit: Limit, depth: int = 2) -> Iterator[Limit]:
    """A bound on an absolute value, a maximum or the top eigenvalue, as bounds on what is inside."""
    if limit.is_affine or limit.is_soft or not depth:
        yield limit
        return
    parts = build.summands(limit.model)
    live = [part for part in parts if part.variables]
    factor, atom = build.split_factor(live[0])
    if len(live) > 1 or not atom.args or factor <= 0:
        yield limit
        return
    inner = build.scale(factor, atom.args[0])
    rest = build.add(build.full(atom.shape, 0), *(part for part in parts if not part.variables))
    if atom.op == "eigen_sum" and sum(atom.data) == 1 and len(inner.shape) == 2:
        shifted = build.add(inner, build.scale(rest, constant(np.eye(len(atom.data)))))
        yield replace(limit, model=build.negate(shifted), condition=replace(limit.condition, kind="psd"))
    elif atom.op == "max":
        repeated = build.rearrange(rest, lambda a: np.broadcast_to(a[..., None], inner.shape))
        yield from _plainer(replace(limit, model=build.add(inner, repeated)), depth - 1)
    elif atom.op == "abs" and not inner.complex and is_linear(inner):
        yield replace(limit, model=build.add(inner, rest))
        yield replace(limit, model=build.subtract(rest, inner))
    else:
        yield limit

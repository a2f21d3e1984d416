"""What is known about a node's sign and definiteness, from the data and from stated constraints."""

from collections.abc import Mapping

import numpy as np

from scamodel.algebra import build, linalg, maps, rates
from scamodel.algebra.nodes import Node, postorder
from scamodel.algebra.rules import WITH_SIGN, rule_for

NONNEG, NONPOS, PSD, NSD, HERMITIAN = 1, 2, 4, 8, 16
HERMITIAN_TOLERANCE = 1e-5  # relative; single-precision round-off passes
_SIGNS, _DEFINITE = NONNEG | NONPOS, PSD | NSD


def is_hermitian(matrices: np.ndarray) -> bool:
    skew = np.abs(matrices - linalg.adjoint(matrices)).max()
    return not skew > HERMITIAN_TOLERANCE * np.abs(matrices).max()


def facts_of(array: np.ndarray) -> int:
    """The flags that hold for a value."""
    facts = 0
    if not np.iscomplexobj(array) or not array.imag.any():
        facts |= NONNEG * bool(array.real.min() >= 0) | NONPOS * bool(array.real.max() <= 0)
    if array.ndim == 2 and array.shape[0] == array.shape[1] and is_hermitian(array):
        facts |= HERMITIAN | _definiteness(linalg.hermitian_part(array))
    return facts


def _definiteness(matrix: np.ndarray) -> int:
    """Judged with a unit diagonal, so that a negative direction in small units is not taken for round-off."""
    sizes = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-9 * np.abs(matrix).max()))
    if not sizes.any():
        return PSD | NSD
    values = linalg.eigh(matrix / np.outer(sizes, sizes))[0]
    slack = 1e-6 * np.abs(values).max()  # single-precision round-off passes
    return PSD * bool(values[0] >= -slack) | NSD * bool(values[-1] <= slack)


def _flipped(facts: int) -> int:
    return (facts & (NONNEG | PSD)) << 1 | (facts & (NONPOS | NSD)) >> 1 | facts & HERMITIAN


def _times(factor: int, facts: int) -> int:
    return facts if factor & NONNEG else _flipped(facts) if factor & NONPOS else 0


class Signs:
    """Flags per node, worked out on demand.

    A parameter counts with the flags of its present value.
    """

    def __init__(self, stated: Mapping[Node, int], parameters: Mapping[Node, np.ndarray]) -> None:
        self._stated, self._parameters = stated, parameters
        self._known: dict[Node, int] = {}

    def sign(self, node: Node) -> int:
        """1 if never negative, -1 if never positive, else 0."""
        facts = self.facts(node)
        return 1 if facts & NONNEG else -1 if facts & NONPOS else 0

    def has_positive_interference(self, rate: Node) -> bool:
        """Whether a rate equals log(a + b) - log(a). Typed as log(1 + b / a), it also exists for a < 0."""
        return rate.op == "log_det_ratio" or rate.data or self.sign(rate.args[1]) == 1

    def facts(self, root: Node) -> int:
        known = self._known
        if root not in known:
            for node in postorder([root], self._unknown_inputs):
                if node not in known:
                    known[node] = self._derive(node) | self._stated.get(node, 0)
        return known[root]

    def _unknown_inputs(self, node: Node) -> list[Node]:
        args = node.args[1:] if node.op in ("congruence", "spread") else node.args
        return [arg for arg in args if arg not in self._known]

    def _derive(self, node: Node) -> int:
        if node.op == "constant":
            return facts_of(node.data)
        if node.op == "parameter":
            facts = facts_of(self._parameters[node])
            return facts & ~(NONPOS | NSD) if facts & NONNEG and facts & NONPOS else facts
        if node.op == "variable":
            return HERMITIAN * node.data.kind.hermitian
        facts = self._derive_operation(node)
        if node.size == 1 and not node.complex:  # a real number is a Hermitian matrix
            facts |= HERMITIAN | (facts & _SIGNS) << 2
        return facts | (facts & _DEFINITE) >> 2 if node.size == 1 else facts

    def _derive_operation(self, node: Node) -> int:
        if node.op in ("congruence", "spread"):
            return self._shared(node.args[1:]) & ~_SIGNS
        first, last = self._known[node.args[0]], self._known[node.args[-1]]
        match node.op:
            case "add":
                return self._shared(node.args)
            case "concat":
                return self._shared(node.args) & _SIGNS
            case "mix":
                return _times(first, self._shared(node.args[1:]) & _SIGNS)
            case "tag" | "anchor" | "conj" | "real":
                return first
            case "scale":
                return _times(first, last) | last & HERMITIAN * (not node.args[0].complex)
            case "mul":  # by Schur's theorem, a product of semidefinite matrices is one too
                return _times(first, last & _SIGNS) | (PSD | HERMITIAN) * bool(first & last & PSD)
            case "matmul":
                return _times(first, last & _SIGNS) | (PSD | HERMITIAN) * rates.is_gram(node)
            case "map":
                return self._derive_map(node, first)
            case "inv":
                return first & ~_SIGNS
            case "quad_form":
                return (last & _DEFINITE) >> 2
            case "log_det_ratio":
                return NONNEG * bool(first & PSD)
            case "log_ratio":
                return NONNEG & first & last
            case "eigen_sum":
                return (first & _DEFINITE) >> 2
            case "maximum":
                return (first | last) & NONNEG | first & last & NONPOS
            case "prod":
                return first & NONNEG
            case "log":
                return NONNEG * self._is_at_least_one(node.args[0])
        sign = rule_for(node.op, node.data).sign
        return self._shared(node.args) & _SIGNS if sign == WITH_SIGN else NONNEG * (sign == 1)

    def _derive_map(self, node: Node, source: int) -> int:
        facts, shape = source & _SIGNS * node.data.is_nonneg, node.args[0].shape
        if len(shape) == 2 and shape[0] == shape[1] and node.data.is_nonneg:
            if node.data == maps.transposition(shape):
                return source
            is_on_diagonal = not (node.data.columns % (shape[0] + 1)).any()
            if is_on_diagonal or node.data == maps.summation(shape):
                facts |= (source & _DEFINITE) >> 2
        return facts

    def _is_at_least_one(self, node: Node) -> bool:
        parts = build.summands(node)
        has_one = any(build.is_constant(part) and part.data.min() >= 1 for part in parts)
        return has_one and all(self._known[part] & NONNEG for part in parts)

    def _shared(self, nodes: tuple[Node, ...]) -> int:
        facts = -1
        for node in nodes:
            facts &= self._known[node]
        return facts

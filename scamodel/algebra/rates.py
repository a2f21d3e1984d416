"""The many spellings of a rate, each rewritten to one node: signal b over interference a."""

import numpy as np

from scamodel.algebra import build, linalg, maps
from scamodel.algebra.nodes import Node, constant

RATES = {"log_ratio": "log", "log_det_ratio": "log_det"}
Wrappers = tuple[Node | None, ...]  # weights, outermost first; None marks a sum of all entries
_PEELABLE = frozenset(("log", "log_ratio", "log_det", "scale", "mul", "map"))


def log_ratio(signal: Node, interference: Node, needs_positive: bool) -> Node:
    return build.apply("log_ratio", signal, interference, data=needs_positive)


def as_difference(rate: Node) -> Node:
    """A rate as log(a + b) - log(a)."""
    signal, interference = rate.args
    log = RATES[rate.op]
    return build.subtract(build.apply(log, build.add(interference, signal)), build.apply(log, interference))


def as_fraction(node: Node, depth: int = 3) -> tuple[Node, Node] | None:
    """(numerator, denominator), if `node` is a quotient with variables below the line."""
    if node.variables and (node.op == "reciprocal" or (node.op == "power" and node.data == -1)):
        return build.full(node.shape, 1), node.args[0]
    if depth and node.op in ("mul", "scale"):
        for factor, other in (node.args, node.args[::-1]):
            fraction = as_fraction(factor, depth - 1) if factor.variables else None
            if fraction is not None:
                return build.mul(other, fraction[0]), build.broadcast(fraction[1], node.shape)
    return None


def log1p(node: Node) -> Node:
    return log_ratio(*(as_fraction(node) or (node, build.full(node.shape, 1))), needs_positive=False)


def is_log1p(node: Node) -> bool:
    """Whether `node` is log(1 + x) with no quotient in x."""
    return node.op == "log_ratio" and node.args[1] is build.full(node.shape, 1)


def log(node: Node) -> Node:
    """The logarithm; log(1 + b / a) and log((a + b) / a) become rates."""
    rest = _beside(node, np.ones(node.shape))
    if rest is not None:
        return log1p(rest)
    fraction = as_fraction(node)
    signal = fraction and _excess(*fraction)
    if fraction and signal:
        return log_ratio(signal, fraction[1], needs_positive=False)
    return build.apply("log", node)


def log_det(node: Node) -> Node:
    """The log-determinant; of I + (a product with one inverse R^-1), it becomes a rate.

    det(I + A B) = det(I + B A), so the product may be rotated until R^-1 leads. What follows is the signal.
    """
    product = _beside(node, np.eye(node.shape[0]))
    if product is None:
        return build.apply("log_det", node)
    gain, product = build.split_factor(product)
    factors = _factors(product)
    inverses = [k for k, factor in enumerate(factors) if factor.op == "inv"]
    if len(inverses) == 1 and len(factors) > 1:
        k = inverses[0]
        signal = build.scale(gain, _product(factors[k + 1 :] + factors[:k]))
        return build.apply("log_det_ratio", signal, factors[k].args[0])
    varying = [k for k, factor in enumerate(factors) if factor.varying]
    if len(varying) == 1 and len(factors) > 1 and product.op != "congruence":
        # With one link, R^-1 has been folded into a constant M: det(I + M Q) = det(I + M^1/2 Q M^1/2).
        k = varying[0]
        fixed = _product(factors[k + 1 :] + factors[:k])
        if _is_psd(fixed):
            signal = build.scale(gain, build.congruence(build.apply("psd_root", fixed), factors[k]))
            return build.apply("log_det_ratio", signal, constant(np.eye(fixed.shape[0])))
    return build.apply("log_det", node)


def pair_up(node: Node) -> Node:
    """A sum with each pair log(a + b) - log(a), or the same in log_det, joined into one rate."""
    if node.op != "add":
        return node
    peeled = {k: peel(part) for k, part in enumerate(node.args) if part.op in _PEELABLE and part.varying}
    if len({factor > 0 for factor, _, _ in peeled.values() if not isinstance(factor, complex)}) < 2:
        return node
    logs = {
        k: (factor, wrappers, _as_log(core))
        for k, (factor, wrappers, core) in peeled.items()
        if core.op in RATES.values() or is_log1p(core)
    }
    holders: dict[Node, list[int]] = {}
    for k, (_, _, atom) in logs.items():
        for summand in build.summands(atom.args[0]):
            holders.setdefault(summand, []).append(k)
    parts: dict[int, Node] = dict(enumerate(node.args))
    for k, (factor, wrappers, atom) in list(logs.items()):
        interference = atom.args[0]
        rarest = min((holders[summand] for summand in build.summands(interference)), key=len)
        for j in sorted(rarest, key=lambda j: abs(j - k)):
            if (
                k not in logs
                or j not in logs
                or logs[j][:2] != (-factor, wrappers)
                or logs[j][2].op != atom.op
            ):
                continue
            signal = _excess(logs[j][2].args[0], interference)
            if signal is not None:
                rate = (
                    log_ratio(signal, interference, needs_positive=True)
                    if atom.op == "log"
                    else build.apply("log_det_ratio", signal, interference)
                )
                parts[j] = wrap(-factor, wrappers, rate)
                del parts[k], logs[k], logs[j]
                break
    return build.add(*parts.values()) if len(parts) < len(node.args) else node


def _as_log(node: Node) -> Node:
    return build.apply("log", build.add(*node.args[::-1])) if node.op == "log_ratio" else node


def peel(node: Node) -> tuple[float, Wrappers, Node]:
    """(number, wrappers, core): `node` is the number times the core under fixed weights and sums."""
    factor, wrappers = 1.0, list[Node | None]()
    while True:
        number, node = build.split_factor(node)
        factor *= number
        if node.op in ("mul", "scale") and not node.args[0].varying:
            wrappers.append(node.args[0])
        elif node.op == "map" and not node.shape and node.data == maps.summation(node.args[0].shape):
            wrappers.append(None)
        else:
            return factor, tuple(wrappers), node
        node = node.args[-1]


def wrap(factor: float, wrappers: Wrappers, core: Node) -> Node:
    """The inverse of `peel`."""
    for weight in reversed(wrappers):
        core = build.total(core) if weight is None else build.mul(weight, core)
    return build.scale(factor, core)


def _excess(whole: Node, part: Node) -> Node | None:
    """The summands that `whole` has beyond those of `part`, if it has them all."""
    shared = set(build.summands(part))
    extra = [summand for summand in build.summands(whole) if summand not in shared]
    if extra and len(extra) + len(shared) == len(build.summands(whole)):
        return build.add(*extra)
    return None


def _beside(node: Node, unit: np.ndarray) -> Node | None:
    """x, if `node` is unit + x."""
    if node.op == "add" and len(node.args) == 2:
        for first, second in (node.args, node.args[::-1]):
            if build.is_constant(first) and np.array_equal(first.data, unit):
                return second
    return None


def _factors(node: Node) -> list[Node]:
    factors, pending = list[Node](), [node]
    while pending and len(factors) + len(pending) < 16:
        node = pending.pop()
        if node.op == "matmul" and node.data == (False, False):
            pending += node.args[::-1]
        elif node.op == "congruence" and node.args[1].op == "inv":
            pending += [build.adjoint(node.args[0]), node.args[1], node.args[0]]
        else:
            factors.append(node)
    return factors + pending[::-1]


def _product(factors: list[Node]) -> Node:
    product = factors[0]
    for factor in factors[1:]:
        product = build.matmul(product, factor)
    return product


def is_gram(node: Node) -> bool:
    """Whether `node` is A A^H."""
    return node.op == "matmul" and len(node.shape) == 2 and build.adjoint(node.args[0]) is node.args[1]


def _is_psd(node: Node) -> bool:
    """Whether data are semidefinite, whatever the parameters' values."""
    node = node.args[1] if node.op == "congruence" else node
    if not build.is_constant(node):
        return is_gram(node)
    negative = node.data - linalg.psd_part(linalg.hermitian_part(node.data))
    return bool(np.linalg.norm(negative) <= 1e-6 * np.linalg.norm(node.data))

"""An expression split at its sums into real scalar summands."""

from collections.abc import Sequence
from functools import cache

from scamodel.algebra import build, maps, rates, stacks
from scamodel.algebra.nodes import Node, constant, postorder


def split(root: Node) -> list[Node]:
    """Summands that add up to the scalar `root`. Sums under weights, stacks and `cp.sum` are split too.

    Each node's weight is collected from all its uses before it is passed down, so sharing costs nothing.
    A weight is a scalar, or has its node's shape.
    """
    weights: dict[Node, list[Node]] = {root: [constant(1.0)]}
    summands, linear_inputs = [], cache(_linear_inputs)
    for node in reversed(postorder([root], linear_inputs)):
        uses = weights.pop(node, None)
        if not uses:
            continue
        weight = uses[0] if len(uses) == 1 else _sum_of(uses, node)
        if build.is_zero(weight):
            continue
        inputs = linear_inputs(node)
        if not inputs:
            weighted = (
                build.total(build.mul(weight, node))
                if weight.shape
                else build.scale(weight, build.total(node))
            )
            summands.append(build.real(weighted))
        for part, passed in zip(inputs, _passed_down(node, weight, inputs)):
            weights.setdefault(part, []).append(passed)
    if not summands:
        return []
    return list(build.summands(rates.pair_up(build.add(*reversed(summands)))))


def _sum_of(weights: list[Node], node: Node) -> Node:
    shape = node.shape if any(weight.shape for weight in weights) else ()
    return build.add(*(build.broadcast(weight, shape) for weight in weights))


def _linear_inputs(node: Node) -> Sequence[Node]:
    if not node.variables:
        return ()
    if node.op in ("add", "concat", "map", "real"):
        return node.args
    if node.op == "mix":
        return (build.unfuse(node),)
    is_vector_product = node.op == "matmul" and len(node.shape) <= 1 and any(node.data)
    if node.op in ("mul", "scale") or is_vector_product:
        varying = [arg for arg in node.args if arg.varying]
        if len(varying) == 1 and (node.op != "matmul" or len(varying[0].shape) == 1):
            return varying
        return ()
    by_part = stacks.unstacked(node) if len(node.variables) > 1 else None
    return (by_part,) if by_part else ()


def _passed_down(node: Node, weight: Node, inputs: Sequence[Node]) -> Sequence[Node]:
    if not inputs or node.op not in ("real", "concat", "map", "mul", "scale", "matmul"):
        return [weight] * len(inputs)
    if node.op == "real":
        return [build.real(weight)]
    if node.op == "concat":
        if not weight.shape:
            return [weight] * len(inputs)
        return stacks.pieces(weight, node)
    (part,) = inputs
    if node.op == "map":
        if not node.shape and node.data == maps.summation(part.shape):
            return [weight]
        return [build.remap(maps.transposed(node.data, part.shape), build.broadcast(weight, node.shape))]
    is_second = part is node.args[1]
    factor = node.args[1 - is_second]
    if node.op != "matmul" or not node.shape:
        product = build.mul(weight, factor)
        return [product if is_second or node.op != "scale" else build.total(product)]
    weight = build.broadcast(weight, node.shape)
    return [build.matmul(weight, factor) if is_second else build.matmul(factor, weight)]

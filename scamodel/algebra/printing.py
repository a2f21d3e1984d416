"""Nodes as short text, for errors and explanations."""

from scamodel.algebra import maps
from scamodel.algebra.nodes import Node

_INFIX = {"mul": " * ", "scale": " * ", "matmul": " @ "}
_NAMES = {"abs2": "square", "pnorm": "norm", "eigen_sum": "lambda_max", "concat": "hstack"}


def show(node: Node, depth: int = 6) -> str:
    """`node` in about one line. What lies deeper than `depth`, or far along a sum, is left out."""
    text = _show(node, depth)
    return text if len(text) <= 120 or depth <= 1 else show(node, depth - 1)


def _show(node: Node, depth: int) -> str:
    if node.op in ("variable", "parameter"):
        return str(node.data.name)
    if node.op == "constant":
        first = node.data.flat[0]
        return f"{first:.4g}" if (node.data == first).all() else f"<{'x'.join(map(str, node.shape))}>"
    if depth <= 0 or not node.args:
        return "..."
    args = node.args[1:] if node.op in ("mix", "spread") else node.args
    parts = [_show(arg, depth - (node.op not in ("tag", "anchor"))) for arg in args[:3]]
    more = ["..."] * (len(args) > 3)
    grouped = [f"({part})" if arg.op in ("add", "mix", "spread") else part for arg, part in zip(args, parts)]
    match node.op:
        case "tag" | "anchor":
            return parts[0]
        case "add":
            return " + ".join(parts + more).replace("+ -", "- ")
        case "mix":
            return " + ".join([f"g * {part}" for part in grouped] + more)
        case "spread":
            return " + ".join([f"H @ {part} @ H^H" for part in grouped] + more)
        case "congruence":
            return f"H @ {grouped[1]} @ H^H"
        case "scale" if parts[0] == "-1":
            return f"-{grouped[1]}"
        case "mul" | "scale" | "matmul":
            return _INFIX[node.op].join(grouped)
        case "reciprocal":
            return f"1 / {grouped[0]}"
        case "power":
            return f"power({parts[0]}, {node.data:g})"
        case "log_ratio":
            return f"log(1 + {grouped[0]}" + (")" if parts[1] == "1" else f" / {grouped[1]})")
        case "log_det_ratio":
            return f"log_det(I + inv({parts[1]}) @ {grouped[0]})"
        case "map":
            return _show_map(node, parts[0], grouped[0])
    return f"{_NAMES.get(node.op, node.op)}({', '.join(parts + more)})"


def _show_map(node: Node, plain: str, grouped: str) -> str:
    source = node.args[0]
    if node.data.is_gather:
        if node.size == 1 < source.size:
            return f"{grouped}[{node.data.columns[0]}]"
        return f"{grouped}[...]" if node.size < source.size else plain
    if len(source.shape) > 1 and node.data == maps.tracing(source.shape):
        return f"trace({plain})"
    return f"sum({plain})" if (node.data.weights == 1).all() else f"<sparse> @ {grouped}"

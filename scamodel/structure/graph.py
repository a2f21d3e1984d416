"""The interference graph, and a colouring of the blocks."""

from collections.abc import Callable, Iterable, Sequence

import networkx as nx
import numpy as np

from scamodel.algebra.nodes import Node, postorder
from scamodel.structure.analysis import Structure
from scamodel.structure.blocks import Block

Evaluate = Callable[[Sequence[Node]], list[np.ndarray]]
_PRODUCTS = ("mul", "scale", "matmul", "congruence", "mix", "spread")
_LARGEST_CLIQUE = 64  # a term with more blocks is not written out as edges


def interference_graph(structure: Structure, evaluate: Evaluate) -> nx.DiGraph:
    """Edge j -> i: j enters a term that i keeps or that is tagged for i; unkept terms join both ways.

    `evaluate` gives the values of nodes that do not vary, so that zero coefficients count as absent.
    """
    nodes = postorder(
        [term.node for term in structure.terms], lambda node: node.args if node.variables else ()
    )
    data = [
        arg
        for node in nodes
        if node.variables and node.op in _PRODUCTS
        for arg in node.args
        if not arg.varying
    ]
    values = dict(zip(data, evaluate(data)))

    def nonzero_inputs(node: Node) -> Iterable[Node]:
        if node.op in ("mix", "spread"):
            present = values[node.args[0]].reshape(len(node.args) - 1, -1).any(axis=1)
            return [node.args[1 + k] for k in np.flatnonzero(present)]
        if node.op in _PRODUCTS and any(arg in values and not values[arg].any() for arg in node.args):
            return []
        return node.args

    entering: dict[Node, frozenset[Node]] = {}
    for node in nodes:
        if node.variables and node.args:
            entering[node] = frozenset().union(*(entering[arg] for arg in nonzero_inputs(node)))
        else:
            entering[node] = node.variables
    graph, user_of = nx.DiGraph(), structure.user_of
    graph.add_nodes_from(structure.model.users)
    order = {user: k for k, user in enumerate(graph)}
    for term in structure.terms:
        senders = sorted({user_of[variable] for variable in entering[term.node]}, key=order.__getitem__)
        holders = term.tagged_for.union(*(piece.live & entering[term.node] for piece in term.pieces))
        receivers = sorted({user_of[variable] for variable in holders}, key=order.__getitem__)
        receivers = receivers if term.tagged_for or term.pieces else senders
        graph.add_edges_from((j, i) for i in receivers for j in senders if i != j)
    return graph


def colour_classes(structure: Structure) -> list[list[Block]]:
    """Sets of blocks that share no term, from a greedy networkx colouring."""
    blocks = structure.blocks
    number = {variable: k for k, block in enumerate(blocks) for variable in block.variables}
    conflicts = nx.empty_graph(len(blocks))
    alone: set[int] = set()
    for term in structure.terms:
        members = sorted({number[variable] for variable in term.node.variables})
        if len(members) > _LARGEST_CLIQUE:
            alone.update(members)  # they need that many colours anyway
        else:
            conflicts.add_edges_from((a, b) for k, a in enumerate(members) for b in members[:k])
    conflicts.remove_nodes_from(alone)
    classes: dict[int, list[Block]] = {}
    for k, colour in sorted(nx.greedy_color(conflicts).items()):
        classes.setdefault(colour, []).append(blocks[k])
    return [classes[colour] for colour in sorted(classes)] + [[blocks[k]] for k in sorted(alone)]

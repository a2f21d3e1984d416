"""Blocks: the users that share one subproblem, with what goes into it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from networkx.utils import UnionFind

from scamodel.algebra.build import STRUCTURAL
from scamodel.algebra.nodes import Node, postorder
from scamodel.algebra.printing import show
from scamodel.errors import ModelError
from scamodel.structure.constraints import Limit
from scamodel.structure.terms import Piece

_DEEPEST = 500
_LINEAR = frozenset((*STRUCTURAL, "real", "imag", "conj", "scale", "mul", "matmul", "congruence"))


@dataclass(eq=False)
class Block:
    """One subproblem: minimize the pieces, the price and the proximal term within the limits."""

    users: list[Hashable] = field(default_factory=list)
    variables: list[Node] = field(default_factory=list)
    pieces: list[Piece] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)

    @property
    def label(self) -> str:
        names = ", ".join(map(repr, self.users[:4])) + (
            f" and {len(self.users) - 4} more" if self.users[4:] else ""
        )
        return f"user{'s' * (len(self.users) > 1)} {names}"


def require_shallow(block: Block) -> None:
    """CVXPY's time to compile a subproblem grows with the square of the number of nested atoms."""
    roots = [piece.node for piece in block.pieces]
    roots += [limit.model for limit in block.limits if not limit.is_affine]
    depths: dict[Node, int] = {}
    for node in postorder(roots, lambda node: node.args if node.variables else ()):
        if node.variables and node.args:
            depths[node] = (node.op not in _LINEAR) + max([depths.get(arg, 0) for arg in node.args])
            if depths[node] > _DEEPEST:
                raise ModelError(
                    f"The subproblem of {block.label} nests more than {_DEEPEST} nonlinear atoms, which is "
                    f"the limit, in {show(node, 4)}. Give the inner parts variables of their own, or put "
                    "sca.linearize around a smooth term; linearized terms have no limit."
                )


def form_blocks(
    users: Mapping[Hashable, Sequence[Node]], pieces: Iterable[Piece], limits: Iterable[Limit]
) -> list[Block]:
    """The smallest blocks such that each piece and each limit lies within one."""
    pieces, limits = [piece for piece in pieces if piece.how != "affine"], list(limits)
    user_of = {variable: user for user, variables in users.items() for variable in variables}
    joined = UnionFind()
    for variables in [piece.live for piece in pieces] + [limit.condition.node.variables for limit in limits]:
        if len(variables) > 1:
            joined.union(*{user_of[variable] for variable in variables})
    blocks: dict[Hashable, Block] = {}
    block_of: dict[Node, Block] = {}
    for user, owned in users.items():
        block = blocks.setdefault(joined[user], Block())
        block.users.append(user)
        block.variables += owned
        block_of.update(dict.fromkeys(owned, block))
    for piece in pieces:
        block_of[next(iter(piece.live))].pieces.append(piece)
    for limit in limits:
        block_of[next(iter(limit.condition.node.variables))].limits.append(limit)
    return list(blocks.values())

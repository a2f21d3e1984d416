"""What a variable or parameter leaf records about itself, free of CVXPY objects so that it can travel."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse

from scamodel.algebra import maps
from scamodel.algebra.nodes import Shape


@dataclass(frozen=True)
class Kind:
    """The linear space that a variable lives in.

    A value is stored as its entries in C order, with real and imaginary parts side by side.

    Attributes:
        hermitian: Symmetric if real.
        support: The stored numbers that may be nonzero; None for all.
    """

    shape: Shape
    complex: bool
    hermitian: bool = False
    support: tuple[int, ...] | None = None

    @property
    def width(self) -> int:
        """How many real numbers store one value."""
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def is_plain(self) -> bool:
        return not self.hermitian and self.support is None


@lru_cache(maxsize=128)
def basis(kind: Kind) -> scipy.sparse.csr_array:
    """An orthonormal basis of the space, as columns over the stored numbers."""
    stored = np.arange(kind.width) if kind.support is None else np.array(kind.support, dtype=int)
    mirror, flip = stored, np.ones(len(stored))
    if kind.hermitian:
        entry, is_imaginary = np.divmod(stored, 1 + kind.complex)
        mirror = maps.transposition(kind.shape).columns[entry] * (1 + kind.complex) + is_imaginary
        chosen = (stored < mirror) | ((stored == mirror) & (is_imaginary == 0))
        stored, mirror, flip = stored[chosen], mirror[chosen], 1.0 - 2 * is_imaginary[chosen]
    weight, columns = np.where(stored == mirror, 0.5, np.sqrt(0.5)), np.arange(len(stored))
    entries = np.r_[weight, flip * weight], (np.r_[stored, mirror], np.r_[columns, columns])
    return scipy.sparse.csr_array(entries, shape=(kind.width, len(stored)))


@dataclass(frozen=True)
class VariableInfo:
    name: str
    kind: Kind


@dataclass(frozen=True)
class ParameterInfo:
    name: str


@dataclass(frozen=True, eq=False)
class TagInfo:
    """The data of a "tag" node. Its arguments are the term and, for a surrogate, the stand-in."""

    kind: str
    owners: tuple

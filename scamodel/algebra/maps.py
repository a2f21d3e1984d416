"""Fixed real linear maps on an array's entries: indexing, reshaping, sums, traces."""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse

from scamodel.algebra.nodes import Shape, fingerprint


class Map:
    """out.flat[rows] += weights * in.flat[columns], with entries counted in C order."""

    def __init__(self, shape: Shape, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
        self.shape, self.rows, self.columns, self.weights = shape, rows, columns, weights
        self.size = math.prod(shape)
        self._key = (shape, fingerprint(rows), fingerprint(columns), fingerprint(weights))
        self.is_gather = len(rows) == self.size and not (
            np.count_nonzero(rows != np.arange(self.size)) or np.count_nonzero(weights != 1)
        )
        self.is_nonneg = self.is_gather or not np.count_nonzero(weights < 0)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Map) and self._key == other._key

    def __call__(self, array: np.ndarray) -> np.ndarray:
        if self.is_gather:
            return array.reshape(-1)[self.columns].reshape(self.shape)
        return (self.matrix(array.size) @ array.reshape(-1)).reshape(self.shape)

    def matrix(self, inputs: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.weights, (self.rows, self.columns)), shape=(self.size, inputs))


@lru_cache(maxsize=32)
def positions(shape: Shape) -> np.ndarray:
    """Each entry's flat index. Rearranging this array tells how an atom rearranges its argument."""
    indices = np.arange(math.prod(shape)).reshape(shape)
    indices.flags.writeable = False
    return indices


def gather(sources: np.ndarray) -> Map:
    """The map that fills each output entry from the flat index in `sources`; -1 gives zero."""
    flat = np.asarray(sources, dtype=int).reshape(-1)
    rows = np.flatnonzero(flat >= 0)
    return Map(np.shape(sources), rows, flat[rows], np.ones(len(rows)))


def row_sums(sources: np.ndarray) -> Map:
    """The map that adds up the entries listed along the last axis of `sources`; -1 adds nothing."""
    flat = sources.reshape(-1)
    used = np.flatnonzero(flat >= 0)
    return Map(sources.shape[:-1], used // max(sources.shape[-1], 1), flat[used], np.ones(len(used)))


@lru_cache(maxsize=256)
def reshaping(shape: Shape) -> Map:
    return gather(positions(shape))


@lru_cache(maxsize=256)
def transposition(shape: Shape) -> Map:
    return gather(positions(shape).swapaxes(-1, -2))


@lru_cache(maxsize=256)
def summation(shape: Shape, kept_axes: int = 0) -> Map:
    """The sum over all axes but the first `kept_axes`."""
    return row_sums(positions(shape).reshape(*shape[:kept_axes], -1))


@lru_cache(maxsize=256)
def tracing(shape: Shape) -> Map:
    return row_sums(positions(shape).diagonal(axis1=-2, axis2=-1))


def transposed(linear_map: Map, source: Shape) -> Map:
    """The adjoint of a map whose input has the shape `source`."""
    return Map(source, linear_map.columns, linear_map.rows, linear_map.weights)

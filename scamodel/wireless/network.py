"""Read channels in any accepted form into a table of who hears whom."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scamodel.errors import ModelError
from scamodel.wireless import checks
from scamodel.wireless.data import (
    Data,
    as_array,
    as_data,
    checked,
    core,
    is_container,
    items,
    require_real,
    reshape,
)

Shape = tuple[int, ...]
Key = tuple[int, int]


class Dense:
    """One array or parameter of shape (receivers, transmitters, ...)."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def antennas(self, rx: int) -> int:
        return self.data.shape[2]

    def heard(self, rx: int) -> list[int]:
        """The transmitters whose channel to `rx` is not a constant zero."""
        if isinstance(self.data, cp.Expression):
            return list(range(self.data.shape[1]))
        row = self.data[rx]
        return np.flatnonzero(row.reshape(len(row), -1).any(axis=1)).tolist()

    def stack(self, rx: int, transmitters: list[int]) -> Data:
        """The channels from `transmitters` to `rx`, along a new first axis."""
        # Two steps, since CVXPY's indexing by an array costs the size of what it indexes.
        return self.data[rx][np.array(transmitters)]


class Sparse:
    """For each receiver, the channels that were given. The others are zero."""

    def __init__(self, rows: list[dict[int, Data]], sizes: Sequence[Shape], mimo: bool) -> None:
        self.rows, self.sizes, self.mimo = rows, sizes, mimo
        self.zeros: set[Key] = set()

    def antennas(self, rx: int) -> int:
        return next(iter(self.rows[rx].values())).shape[0]

    def heard(self, rx: int) -> list[int]:
        """The transmitters whose channel to `rx` is not a constant zero."""
        return [tx for tx in sorted(self.rows[rx]) if (rx, tx) not in self.zeros]

    def stack(self, rx: int, transmitters: list[int]) -> Data:
        """The channels from `transmitters` to `rx`, along a new first axis."""
        row = self.rows[rx]
        parts = [row[tx] if tx in row else self._zero(rx, tx) for tx in transmitters]
        if all(isinstance(part, (np.ndarray, np.generic)) for part in parts):
            return np.array(parts)
        layers = [reshape(cp.Expression.cast(part), (1, *part.shape)) for part in parts]
        return layers[0] if len(layers) == 1 else cp.concatenate(layers, axis=0)

    def _zero(self, rx: int, tx: int) -> np.ndarray:
        return np.zeros((self.antennas(rx), *self.sizes[tx]) if self.mimo else self.sizes[tx])


Network = Dense | Sparse


@dataclass(frozen=True)
class Kind:
    """What differs between power gains and channel matrices."""

    name: str
    template: str
    check: Callable[..., np.ndarray]
    mimo: bool

    def fit(self, given: Shape, lead: Shape, size: Shape) -> Shape | None:
        """The shape meant by `given`: `lead`, the receive antennas if any, and `size`. None if none fits."""
        if self.mimo:
            size = (math.prod(given) // math.prod((*lead, *size)), *size)
        shape = (*lead, *size)
        # A column where a row belongs may be h or its conjugate, so matrices are never transposed.
        transposed = self.mimo and len(given) == len(shape) and given != shape
        return shape if core(given) == core(shape) and 0 not in shape and not transposed else None

    def layout(self, lead: Shape, size: Shape) -> str:
        """The expected shape, for messages."""
        axes = [*lead, *(["receive antennas"] if self.mimo else []), *size]
        return f"({', '.join(map(str, axes))}{',' * (len(axes) == 1)})"


GAINS = Kind("gains", "The gain at receiver {} from transmitter {}", checks.power_gains, mimo=False)
CHANNELS = Kind("channels", "The channel at receiver {} from transmitter {}", checks.finite, mimo=True)


def gather(channels: Any, kind: Kind) -> Data | dict[Key, Any]:
    """One fresh array, one expression of parameters, or a dictionary of entries not yet looked at."""
    if isinstance(channels, Mapping):
        return {_key(key, kind): value for key, value in channels.items()}
    if sp.issparse(channels) and channels.ndim == 2 and not kind.mimo:
        entries = sp.coo_array(channels, copy=True)
        entries.sum_duplicates()
        rows, columns = entries.shape
        found = dict(zip(zip(entries.row.tolist(), entries.col.tolist()), entries.data))
        if rows != columns:
            raise ModelError(f"gains must be square, but has shape {entries.shape}.")
        # The whole diagonal is listed, so that the matrix's size is checked like a mapping's.
        return dict.fromkeys(((i, i) for i in range(rows)), 0.0) | found
    if not is_container(channels):
        return as_data(channels, kind.name)
    array = as_array(channels)
    return _cells(channels, kind) if array is None else array


def _key(key: Any, kind: Kind) -> Key:
    try:
        rx, tx = key
        return operator.index(rx), operator.index(tx)
    except (TypeError, ValueError):
        message = f"The keys of {kind.name} must be (receiver, transmitter) pairs of integers, not {key!r}."
        raise ModelError(message) from None


def _cells(channels: Any, kind: Kind) -> dict[Key, Any]:
    """The entries of a ragged table. None and empty cells are absent links."""
    if isinstance(channels, np.ndarray) and channels.ndim > 2 and len(core(channels.shape)) == 2:
        channels = channels.squeeze()
    if not all(is_container(row) or getattr(row, "ndim", 0) > 0 for row in channels):
        raise ModelError(f"{kind.name} must be a table of numbers indexed [receiver][transmitter].")
    rows = [items(row) if is_container(row) else [row[i] for i in range(row.shape[0])] for row in channels]
    lengths = sorted({len(row) for row in rows})
    if len(lengths) > 1:
        raise ModelError(f"The rows of {kind.name} have unequal lengths {lengths}. Use None for no link.")
    return {
        (rx, tx): cell
        for rx, row in enumerate(rows)
        for tx, cell in enumerate(row)
        if cell is not None and 0 not in getattr(cell, "shape", ())
    }


def read(channels: Any, kind: Kind, receivers: int, sizes: Sequence[Shape]) -> Network:
    """Check `channels` against the transmitters' `sizes`: (), (carriers,) or (antennas,)."""
    return table(gather(channels, kind), kind, receivers, sizes)


def table(data: Data | dict[Key, Any], kind: Kind, receivers: int, sizes: Sequence[Shape]) -> Network:
    """Like `read`, for data that is already gathered."""
    if isinstance(data, dict):
        return _sparse(data, kind, receivers, sizes)
    if len(set(sizes)) > 1:
        raise ModelError(
            "The covariances differ in size, but one array of channels cannot. "
            "Give the channels as a mapping {(rx, tx): matrix}."
        )
    lead = (receivers, len(sizes))
    shape = kind.fit(data.shape, lead, sizes[0])
    if shape is None:
        raise ModelError(
            f"{kind.name} has shape {data.shape}, but these variables need {kind.layout(lead, sizes[0])}, "
            "indexed [receiver, transmitter] first. np.moveaxis reorders axes."
        )
    return Dense(_checked(data, shape, kind, checks.Place(kind.template)))


def _checked(data: Data, shape: Shape, kind: Kind, place: checks.Place) -> Data:
    if not kind.mimo:
        require_real(data, "Power gains, which are abs(h)**2 and not amplitudes,")
    return checked(data, shape, partial(kind.check, place=place))


def _sparse(entries: dict[Key, Any], kind: Kind, receivers: int, sizes: Sequence[Shape]) -> Sparse:
    network = Sparse([{} for _ in range(receivers)], sizes, kind.mimo)
    groups: dict[tuple[Shape, Shape], dict[Key, np.ndarray]] = defaultdict(dict)
    wrapped: dict[tuple[int, Shape], Data] = {}
    for key, value in entries.items():
        rx, tx = key
        if not (0 <= rx < receivers and 0 <= tx < len(sizes)):
            raise ModelError(
                f"{kind.name} has the entry {key}, but there are {receivers} receivers and "
                f"{len(sizes)} transmitters, numbered from 0."
            )
        if type(value) is not np.ndarray or value.dtype.char not in "dD":
            value = as_data(value, kind.template.format(*key))
        if isinstance(value, np.ndarray):
            groups[value.shape, sizes[tx]][key] = value
            continue
        identity = id(value), sizes[tx]
        if identity not in wrapped:
            shape = _entry_shape(value.shape, key, kind, sizes[tx])
            wrapped[identity] = _checked(value, shape, kind, checks.Place(kind.template.format(*key)))
        network.rows[rx][tx] = wrapped[identity]
    # Arrays of one shape are copied and checked together.
    for (given, size), group in groups.items():
        keys = list(group)
        shape = (len(keys), *_entry_shape(given, keys[0], kind, size))
        block = _checked(np.array(list(group.values())), shape, kind, checks.Place(kind.template, keys))
        for (rx, tx), entry in zip(keys, block):
            network.rows[rx][tx] = entry
        network.zeros.update(keys[i] for i in np.flatnonzero(~block.reshape(len(keys), -1).any(axis=1)))
    _check_receivers(network.rows, kind)
    return network


def _entry_shape(given: Shape, key: Key, kind: Kind, size: Shape) -> Shape:
    shape = kind.fit(given, (), size)
    if shape is None:
        raise ModelError(
            f"{kind.template.format(*key)} has shape {given}, "
            f"but that transmitter's variable needs {kind.layout((), size)}."
        )
    return shape


def _check_receivers(rows: list[dict[int, Data]], kind: Kind) -> None:
    for rx, row in enumerate(rows):
        if not row:
            raise ModelError(
                f"{kind.name} has no entry for receiver {rx} of {len(rows)}. "
                "For a dead link, give a direct channel of zeros."
            )
        if kind.mimo and len({channel.shape[0] for channel in row.values()}) > 1:
            shapes = {tx: channel.shape for tx, channel in row.items()}
            raise ModelError(
                f"The channels at receiver {rx} disagree on its number of antennas. "
                f"Their shapes by transmitter are {shapes}."
            )

"""Drop weak cross links, so that a large network becomes sparse."""

from collections import defaultdict
from typing import Any

import numpy as np

from scamodel.errors import ModelError
from scamodel.wireless import checks, network
from scamodel.wireless.data import as_numbers

Links = dict[network.Key, np.ndarray]


def prune_gains(gains: Any, threshold: float = 0.0, *, neighbours: int | None = None) -> Links:
    """The power gains without their weak cross links, as a mapping `{(rx, tx): gains}`.

    Pruning hides interference, so report the solution with `siso_rate_values` on the original gains.

    Args:
        gains: Numbers in any form that `siso_rates` takes.
        threshold: A cross link stays if its mean gain exceeds this. For an interference level of 1% of
            the noise, pass `0.01 * noise / power`.
        neighbours: At most this many cross links stay at each receiver, the strongest first.
    """
    return _prune(gains, network.GAINS, threshold, neighbours)


def prune_channels(channels: Any, threshold: float = 0.0, *, neighbours: int | None = None) -> Links:
    """Like `prune_gains`, for the channels of `mimo_rates`. A link's gain is the mean of |H|^2."""
    return _prune(channels, network.CHANNELS, threshold, neighbours)


def _prune(channels: Any, kind: network.Kind, threshold: float, neighbours: int | None) -> Links:
    checks.nonnegative(as_numbers(threshold, "threshold"), checks.Place("threshold"))
    if neighbours is not None:
        checks.count(neighbours, "neighbours", least=0)
    data = network.gather(channels, kind)
    if isinstance(data, dict):
        entries = {key: as_numbers(value, kind.template.format(*key)) for key, value in data.items()}
        keys, strength = _sparse_strength(entries, kind)
    else:
        entries = _square(as_numbers(data, kind.name), kind)
        keys = np.indices(entries.shape[:2]).reshape(2, -1).T
        strength = _strength(kind.check(entries, checks.Place(kind.template)), len(keys), kind)
    direct = keys[:, 0] == keys[:, 1]
    cross = np.flatnonzero(~direct & (strength > threshold))
    if neighbours is not None:
        cross = cross[np.lexsort((-strength[cross], keys[cross, 0]))]
        receivers = keys[cross, 0]
        cross = cross[np.arange(len(cross)) - np.searchsorted(receivers, receivers) < neighbours]
    kept = keys[np.union1d(np.flatnonzero(direct), cross)].tolist()
    return {(rx, tx): np.array(entries[rx, tx]) for rx, tx in kept}


def _square(array: np.ndarray, kind: network.Kind) -> Any:
    while array.ndim > 2 and array.shape[0] == 1 != array.shape[1]:
        array = array[0]
    if array.ndim < 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ModelError(f"{kind.name} has shape {array.shape}, but must be indexed [receiver, transmitter].")
    return array


def _strength(block: np.ndarray, links: int, kind: network.Kind) -> np.ndarray:
    return (np.abs(block) ** 2 if kind.mimo else block).reshape(links, -1).mean(axis=1)


def _sparse_strength(entries: Links, kind: network.Kind) -> tuple[np.ndarray, np.ndarray]:
    if not entries:
        raise ModelError(f"{kind.name} has no entries.")
    groups = defaultdict(list)
    for key, entry in entries.items():
        groups[entry.shape].append(key)
    strengths = []
    for keys in groups.values():
        block = kind.check(np.array([entries[key] for key in keys]), checks.Place(kind.template, keys))
        strengths.append(_strength(block, len(keys), kind))
    return np.concatenate(list(groups.values())), np.concatenate(strengths)

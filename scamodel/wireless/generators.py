"""Seeded random channels. `seed` is anything that `np.random.default_rng` takes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scamodel.errors import ModelError
from scamodel.wireless import checks
from scamodel.wireless.data import as_numbers
from scamodel.wireless.units import db_to_linear


class Cells(NamedTuple):
    """A cellular network.

    Attributes:
        channels: Shape (terminals, base stations, receive antennas, transmit antennas).
        serving: Each terminal's base station.
        stations: Positions in metres, of shape (base stations, 2).
        terminals: Positions in metres, of shape (terminals, 2).
    """

    channels: np.ndarray
    serving: np.ndarray
    stations: np.ndarray
    terminals: np.ndarray


def fir_gains(
    links: int, distance: Any = 3.0, *, carriers: int = 64, order: int = 10, seed: Any = None
) -> np.ndarray:
    """Power gains of shape (links, links, carriers), as in numerical example 1 of the paper.

    Each channel is an FIR filter whose `order + 1` taps are complex Gaussian with variance
    1 / (d^3 (order + 1)^2). `distance` is d for the cross links, with d = 1 for the direct ones, or
    the whole matrix of distances.
    """
    path = _path_gains(links, distance)
    return _fir(np.random.default_rng(seed), path.shape, carriers, order) * path[..., None]


def rayleigh_channels(
    links: int, distance: Any = 3.0, *, antennas: int | tuple[int, int] = 4, seed: Any = None
) -> np.ndarray:
    """Channels of shape (links, links, m, n), as in numerical example 2 of the paper.

    Entries are complex Gaussian with variance 1 / d^3, with `distance` as in `fir_gains`.
    `antennas` is one number, or (receive, transmit).
    """
    return _rayleigh(np.random.default_rng(seed), _path_gains(links, distance), antennas)


def seven_cells(
    terminals_per_cell: int,
    *,
    antennas: int | tuple[int, int] = 4,
    site_distance: float = 500.0,
    min_distance: float = 35.0,
    shadowing_db: float = 8.0,
    seed: Any = None,
) -> Cells:
    """Seven hexagonal cells, as in numerical example 3 of the paper.

    Terminals are uniform in their hexagon, at least `min_distance` metres from its base station, which
    serves them. A channel is Rayleigh fading with path loss 128.1 + 37.6 log10(d / km) dB and independent
    log-normal shadowing. There is no wrap-around.

    The paper sets P / noise to 3 dB without saying where. Here gains are divided by the path gain at a
    cell's corner, `site_distance / sqrt(3)` (107.8 dB of loss at 289 m). With noise 1 and a budget of
    10^0.3, 3 dB is then the mean SNR per receive antenna at the corner, before shadowing.
    """
    serving = np.repeat(np.arange(7), checks.count(terminals_per_cell, "terminals_per_cell"))
    if not 0 < min_distance < site_distance / 2 < np.inf or not 0 <= shadowing_db < np.inf:
        raise ModelError("seven_cells needs 0 < min_distance < site_distance / 2 and shadowing_db >= 0.")
    rng = np.random.default_rng(seed)
    corner = site_distance / np.sqrt(3)
    ring = np.exp(1j * np.pi / 3 * np.arange(6))
    stations = np.append(0, site_distance * ring)
    offsets = np.empty(0, complex)
    while len(offsets) < len(serving):
        draws = rng.uniform(-corner, corner, (2 * len(serving), 2)) @ np.array([1, 1j])
        inside = (draws[:, None] * ring.conj()).real.max(axis=1) <= site_distance / 2
        offsets = np.append(offsets, draws[inside & (np.abs(draws) >= min_distance)])
    terminals = stations[serving] + offsets[: len(serving)]
    distances = np.abs(terminals[:, None] - stations)
    loss = _path_loss_db(distances) - _path_loss_db(corner) + rng.normal(0, shadowing_db, distances.shape)
    channels = _rayleigh(rng, db_to_linear(-loss), antennas)
    return Cells(channels, serving, *(np.column_stack([z.real, z.imag]) for z in (stations, terminals)))


def geometric_network(
    links: int,
    *,
    neighbours: int = 8,
    carriers: int = 16,
    spacing: float = 3.0,
    order: int = 10,
    seed: Any = None,
) -> dict[tuple[int, int], np.ndarray]:
    """A large sparse network as `{(rx, tx): gains}`, built without visiting all pairs.

    Transmitters are uniform in a square with one per `spacing`^2 of area. Each receiver is at distance 1
    from its transmitter and hears the `neighbours` nearest others. Gains are those of `fir_gains`, with
    distances below 1 counted as 1.
    """
    links = checks.count(links, "links")
    neighbours = min(checks.count(neighbours, "neighbours", least=0), links - 1)
    if not 0 < spacing < np.inf:
        raise ModelError(f"spacing must be positive, not {spacing}.")
    rng = np.random.default_rng(seed)
    transmitters = rng.uniform(0, spacing * np.sqrt(links), (links, 2))
    angles = rng.uniform(0, 2 * np.pi, links)
    receivers = transmitters + np.column_stack([np.cos(angles), np.sin(angles)])
    own = np.arange(links)[:, None]
    nearest = np.reshape(KDTree(transmitters).query(receivers, neighbours + 1)[1], (links, -1))
    # Move the own transmitter, if it is among the nearest, to the end and cut it off.
    others = np.take_along_axis(nearest, np.argsort(nearest == own, axis=1, kind="stable"), axis=1)
    heard = np.hstack([own, others[:, :neighbours]])
    distances = np.maximum(np.linalg.norm(receivers[:, None] - transmitters[heard], axis=2), 1)
    gains = _fir(rng, (heard.size,), carriers, order) * distances.reshape(-1, 1) ** -3
    return dict(zip(zip(np.repeat(own, neighbours + 1).tolist(), heard.ravel().tolist()), gains))


def _path_loss_db(metres: Any) -> Any:
    return 128.1 + 37.6 * np.log10(metres / 1000)


def _path_gains(links: int, distance: Any) -> np.ndarray:
    links = checks.count(links, "links")
    place = checks.Place("The distance")
    distances = checks.real(as_numbers(distance, "distance"), place)
    place.refuse(distances <= 0, distances, "must be positive, not {:g}.")
    if distances.shape == (links, links):
        return distances**-3
    if distances.size != 1:
        raise ModelError(f"distance has shape {distances.shape}. Give one number or ({links}, {links}).")
    return np.where(np.eye(links, dtype=bool), 1.0, distances.item() ** -3)


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    real, imaginary = rng.normal(scale=np.sqrt(0.5), size=(2, *shape))
    return real + 1j * imaginary


def _fir(rng: np.random.Generator, shape: tuple[int, ...], carriers: int, order: int) -> np.ndarray:
    carriers, length = checks.count(carriers, "carriers"), checks.count(order, "order", least=0) + 1
    # An FFT would drop taps when there are fewer carriers than taps.
    transform = np.exp(-2j * np.pi / carriers * np.outer(np.arange(length), np.arange(carriers)))
    return np.abs(_gaussian(rng, (*shape, length)) @ transform / length) ** 2


def _rayleigh(rng: np.random.Generator, gains: np.ndarray, antennas: Any) -> np.ndarray:
    pair = antennas if isinstance(antennas, (tuple, list)) and len(antennas) == 2 else (antennas, antennas)
    shape = (*gains.shape, *(checks.count(n, "antennas") for n in pair))
    return _gaussian(rng, shape) * np.sqrt(gains)[..., None, None]

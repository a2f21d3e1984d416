"""The channel models against their stated statistics, and pruning against a search by hand."""

import numpy as np
import pytest

from scamodel import ModelError, wireless


def test_seeds():
    for draw in (
        lambda seed: wireless.fir_gains(2, seed=seed),
        lambda seed: wireless.rayleigh_channels(2, seed=seed),
        lambda seed: wireless.seven_cells(1, seed=seed).channels,
        lambda seed: wireless.geometric_network(3, seed=seed)[0, 0],
    ):
        assert np.array_equal(draw(1), draw(1)) and not np.array_equal(draw(1), draw(2))


@pytest.mark.parametrize("carriers", [1, 64])
def test_fir_gains_have_the_papers_mean(carriers):
    gains = wireless.fir_gains(60, 2, carriers=carriers, seed=0)
    assert gains[~np.eye(60, dtype=bool)].mean() == pytest.approx(1 / (8 * 11), rel=0.05)


def test_fir_gains_have_the_filters_memory():
    correlation = np.abs(np.fft.ifft(wireless.fir_gains(1, order=3, seed=0)[0, 0]))
    assert correlation[3] > 1e-6 > correlation[4:-3].max()


def test_rayleigh_variances():
    channels = wireless.rayleigh_channels(2, [[1, 2], [3, 1]], antennas=(50, 80), seed=0)
    assert channels.shape == (2, 2, 50, 80)
    np.testing.assert_allclose(channels.var(axis=(2, 3)), [[1, 1 / 8], [1 / 27, 1]], rtol=0.06)


@pytest.mark.parametrize("shadowing", [0, 8])
def test_seven_cells(shadowing):
    cells = wireless.seven_cells(40, antennas=10, shadowing_db=shadowing, seed=0)
    distances = np.linalg.norm(cells.terminals[:, None] - cells.stations, axis=2)
    np.testing.assert_allclose(np.linalg.norm(cells.stations[1:], axis=1), 500)
    assert (distances.argmin(axis=1) == cells.serving).all()
    assert distances.min() >= 35 and 250 < distances.min(axis=1).max() <= 500 / 3**0.5
    gains = (np.abs(cells.channels) ** 2).mean(axis=(2, 3))
    residual = 10 * np.log10(gains * (distances / 288.675) ** 3.76)
    assert residual.mean() == pytest.approx(0, abs=0.5)
    assert residual.std() == pytest.approx(shadowing, abs=0.5)


@pytest.mark.parametrize("links, neighbours, heard", [(1, 8, 1), (4, 8, 4), (50, 0, 1), (200, 2, 3)])
def test_geometric_network(links, neighbours, heard):
    gains = wireless.geometric_network(links, neighbours=neighbours, carriers=4, spacing=0.5, seed=0)
    assert (np.bincount([rx for rx, _ in gains]) == heard).all()
    assert all(gains[i, i].shape == (4,) for i in range(links))


@pytest.mark.parametrize("as_mapping", [False, True])
@pytest.mark.parametrize("mimo", [False, True])
def test_pruning(as_mapping, mimo):
    full = wireless.rayleigh_channels(6, seed=0) if mimo else wireless.fir_gains(6, seed=0)
    prune = wireless.prune_channels if mimo else wireless.prune_gains
    strength = {key: np.mean(np.abs(full[key]) ** (1 + mimo)) for key in np.ndindex(6, 6)}
    given = {key: full[key] for key in strength} if as_mapping else full
    threshold = np.median(list(strength.values()))
    assert set(prune(given, threshold)) == {key for key in strength if strength[key] > threshold}
    pruned = prune(given, neighbours=2)
    for rx in range(6):
        strongest = sorted(range(6), key=lambda tx: -strength[rx, tx])[:3]
        assert {tx for i, tx in pruned if i == rx} == set(strongest)
    assert all(np.array_equal(pruned[k], full[k]) and not np.shares_memory(pruned[k], full) for k in pruned)
    assert set(prune(given, 1e9)) == {(i, i) for i in range(6)}


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: wireless.fir_gains(0), "links"),
        (lambda: wireless.rayleigh_channels(2, 0), "positive"),
        (lambda: wireless.seven_cells(1, min_distance=400), "min_distance"),
        (lambda: wireless.prune_gains(np.ones((2, 2)), -30), "dB"),
        (lambda: wireless.prune_gains(np.ones((2, 3))), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ModelError, match=message):
        call()

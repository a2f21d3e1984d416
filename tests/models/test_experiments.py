import numpy as np
import pytest

from benchmarks.paper import cellular, mimo, siso


def test_sjbr_and_its_rivals_give_the_published_counts_for_ten_users():
    table = mimo.iteration_counts({10: (3, 3)}, cap=100)[1e-3]
    for method, published in {"SJBR": 4.0, "WMMSE": 14.7, "MDP": 32.8}.items():
        counts = [run.iterations for run in table[method][10, 3]]
        assert np.mean(counts) == pytest.approx(published, rel=0.15)


def test_siso_methods_agree_unless_they_are_marked_as_capped():
    runs = {name: row[3][0] for name, row in siso.versus_users([3], 1, 1, cap=200).items()}
    assert runs["Gradient, τ = 50"].is_capped
    for method in ("SJBR", "WMMSE", "SCALE", "SCALE one-step", "Gradient, τ = 0.1"):
        assert not runs[method].is_capped
        assert runs[method].rate == pytest.approx(runs["MDP"].rate, rel=1e-4)


def test_the_random_start_spends_each_stations_budget():
    covariances = cellular.random_covariances(3, np.random.default_rng(0))
    assert np.einsum("bkii->b", covariances.reshape(7, 3, 4, 4)) == pytest.approx(10**0.3)
    assert np.linalg.eigvalsh(covariances).min() > 0

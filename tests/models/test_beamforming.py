import numpy as np
import pytest

from models import fair_beamforming, reflecting_surface
from tests.models.oracles import gaussian


def test_the_least_sinr_matches_uplink_downlink_duality():
    h, budget = gaussian(np.random.default_rng(1), 3, 4), 10.0
    result = fair_beamforming.declare(h, budget)[0].solve()
    # The dual uplink has the same optimum, and balancing its powers is a contraction.
    powers = np.full(3, budget / 3)
    for _ in range(500):
        share = powers * np.diag(h @ np.linalg.solve(np.eye(4) + h.conj().T * powers @ h, h.conj().T)).real
        sinr = share / (1 - share)
        powers = budget * (powers / sinr) / (powers / sinr).sum()
    assert result.status == "converged"
    assert result.value == pytest.approx(sinr.min(), rel=1e-5)


def test_a_line_of_sight_surface_matches_its_closed_form():
    rng = np.random.default_rng(1)
    beam, arrival, reflected = gaussian(rng, 3), gaussian(rng, 8), gaussian(rng, 8)
    direct = gaussian(rng, 3)
    problem, (_, phases) = reflecting_surface.declare(direct, np.outer(arrival, beam), reflected, 2.0)
    result = problem.solve()
    # The channel is direct + c * beam, where the phases give c any angle and at most this size.
    c = np.abs(arrival * reflected).sum()
    best = np.linalg.norm(direct) ** 2 + (c * np.linalg.norm(beam)) ** 2 + 2 * c * abs(np.vdot(direct, beam))
    assert result.status == "converged"
    assert result.value == pytest.approx(2 * best, rel=1e-5)
    assert np.abs(result[phases]) == pytest.approx(1, abs=1e-6)

"""The constraints, through CVXPY solves whose answers are known."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from scamodel import ModelError, wireless


def best(objective, constraints):
    assert isinstance(constraints, list)
    objective = cp.real(objective) if any(v.is_complex() for v in objective.variables()) else objective
    return pytest.approx(cp.Problem(cp.Maximize(objective), constraints).solve("SCS", eps=1e-8), abs=1e-5)


def as_parameter(value):
    return cp.Parameter(np.shape(value), complex=np.iscomplexobj(value), value=value)


@pytest.fixture(params=[lambda value: value, as_parameter], ids=["array", "parameter"])
def form(request):
    return request.param


@pytest.fixture(params=["hermitian", "symmetric"])
def link(request):
    """A covariance, and a matrix with orthonormal columns."""
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(3, 3))
    if request.param == "hermitian":
        matrix = matrix + 1j * rng.normal(size=(3, 3))
    return cp.Variable((3, 3), **{request.param: True}), np.linalg.qr(matrix)[0]


def test_budget_and_mask(form):
    p, s, worth = cp.Variable(3), cp.Variable(), np.array([3, 2, -1])
    assert best(worth @ p, wireless.power_budget(p, form(2))) == 6
    assert best(worth @ p, wireless.power_budget(p, form(0))) == 0
    assert best(worth @ p + 4 * s, wireless.power_budget([p, s], form(2))) == 8
    mask = wireless.spectral_mask(p, form(np.array([[0.5, 9, 9]])))
    assert best(worth @ p, wireless.power_budget(p, 2) + mask) == 4.5


def test_interference_temperature_of_powers(form):
    p, q = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    gains = np.array([[1.0, 2.0], [4.0, 0.5]])
    limit = wireless.interference_temperature
    assert best(cp.sum(p), limit(p, form(gains[0]), 3)) == 3
    assert best(cp.sum(p), limit(p, form(gains), form(np.array([3, 4.5])))) == 2
    assert best(cp.sum(p + q), limit([p, q], form(gains), 3)) == 6
    assert best(cp.sum(p + q), limit([p, q], form(gains), [1, 2], per_carrier=True)) == 5
    assert best(cp.sum(p), limit([p[0], p[1]], form(gains[1]), 1)) == 2


def test_budget_and_null(link, form):
    q, basis = link
    worth = np.diag([3.0, 2.0, -1.0])
    assert best(cp.trace(worth @ q), wireless.power_budget(q, form(2))) == 6
    free = scipy.linalg.null_space(basis[:, :1].conj().T)
    constraints = wireless.power_budget(q, 1) + wireless.null_constraint(q, form(basis[:, 0]))
    assert best(cp.trace(worth @ q), constraints) == np.linalg.eigvalsh(free.conj().T @ worth @ free)[-1]


@pytest.mark.filterwarnings("ignore:.*not DPP")  # A parameter on both sides of Q.
@pytest.mark.parametrize("columns", [1, 2])
def test_shaping_peak_and_temperature(link, form, columns):
    q, basis = link
    g = basis[:, :columns]
    along, budget = cp.trace(g.conj().T @ q @ g), wireless.power_budget(q, 9)
    assert best(along, budget + wireless.soft_shaping(q, form(2 * g), 1)) == 0.25
    assert best(along, budget + wireless.peak_power(q, form(2 * g), 1)) == 0.25 * columns
    assert best(along, budget + wireless.interference_temperature(q, form(2 * g.conj().T), 1)) == 0.25


def test_shared_limits_on_covariances(link, form):
    q, basis = link
    r = cp.Variable((3, 3), PSD=True)
    both, cones = cp.trace(q) + 2 * cp.trace(r), [q >> 0]
    assert best(both, wireless.power_budget([q, r], 2)) == 4
    assert best(both, cones + wireless.per_antenna_power([q, r], form(np.array([1, 2, 3])))) == 12
    assert best(cp.trace(q), cones + wireless.per_antenna_power(q, form(2))) == 6
    assert best(both, cones + wireless.interference_temperature([q, r], [basis, 2 * basis], 1)) == 1


@pytest.mark.filterwarnings("ignore:Initializing a Constant")  # CVXPY's own, for 1 x 1 Hermitian variables.
def test_one_antenna():
    q = cp.Variable((1, 1), hermitian=True)
    limits = wireless.per_antenna_power(q, 2) + wireless.peak_power(q, 2j, 4)
    assert best(cp.trace(q), wireless.power_budget(q, 3) + limits) == 1


P, Q = cp.Variable(3), cp.Variable((3, 3), hermitian=True)


@pytest.mark.parametrize(
    "function, arguments, message",
    [
        (wireless.power_budget, (P, -10), "negative.*dB"),
        (wireless.power_budget, (P, np.nan), "NaN"),
        (wireless.power_budget, ([P, P], [1, 2]), "one number"),
        (wireless.power_budget, (cp.Variable((3, 3)), 1), "hermitian=True"),
        (wireless.power_budget, (cp.Variable(3, complex=True), 1), "beamformer"),
        (wireless.spectral_mask, (P, [1, 2]), "shape"),
        (wireless.interference_temperature, (P, [1, -2, 3], 1), "negative"),
        (wireless.interference_temperature, (P, np.ones((3, 2)), 1), "shape"),
        (wireless.interference_temperature, ([P, P], np.ones((3, 3)), 1), "2 signals"),
        (wireless.interference_temperature, (Q, np.ones((3, 2)), 1), "shape"),
        (wireless.null_constraint, (Q, np.ones((2, 3))), "3 rows"),
        (wireless.per_antenna_power, (P, 1), "square"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(ModelError, match=message):
        function(*arguments)

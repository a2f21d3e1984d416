"""The automatic split, stated signs and domains."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca
from scamodel.algebra import nodes

both_backends = pytest.mark.parametrize("backend", ["auto", "cvxpy"])


def keepers(objective, constraints=(), users=None):
    explanation = sca.Problem(objective, constraints, users).explain()
    return {name for name, report in explanation.items() if report.kept and not report.linearized}


def test_who_keeps_an_untagged_term():
    x, y = cp.Variable(name="x", bounds=[-1, 2]), cp.Variable(name="y", bounds=[-1, 2])
    assert keepers(cp.Minimize(cp.square(x * y - 1))) == {"x", "y"}
    assert keepers(cp.Minimize(cp.square(x * y - 1)), users={"both": [x, y]}) == set()
    assert keepers(cp.Maximize(cp.square(x - y))) == set()
    assert keepers(cp.Minimize(cp.exp(x + cp.nlp.sin(y)))) == {"x"}


@pytest.mark.parametrize(
    "stated, is_kept",
    [
        (lambda y: y >= 0, True),
        (lambda y: y >= 0.5, True),
        (lambda y: 2 * y - 1 >= 0, True),
        (lambda y: -y <= 0, True),
        (lambda y: y[0] >= 0, True),
        (lambda y: cp.NonNeg(y), True),
        (lambda y: y[1] >= 0, False),
        (lambda y: y >= -0.5, False),
        (lambda y: y <= 0, False),
        (lambda y: cp.sum(y) >= 0, False),
    ],
)
def test_a_stated_sign_counts(stated, is_kept):
    x, y = cp.Variable(name="x"), cp.Variable(2, name="y")
    assert ("x" in keepers(cp.Minimize(x**2 * y[0]), [stated(y), cp.abs(y) <= 1, cp.abs(x) <= 1])) == is_kept


@both_backends
def test_x_squared_times_y(backend):
    x, y = cp.Variable(), cp.Variable()
    cost = sca.convex(x**2 * y, x) - 2 * x + 4 * y
    result = sca.Problem(cp.Minimize(cost), [y >= 1]).solve(backend=backend)
    assert (result[x], result[y]) == (pytest.approx(1, abs=1e-4), pytest.approx(1, abs=1e-4))


@both_backends
@pytest.mark.parametrize(
    "cost, best",
    [
        (lambda x: cp.sqrt(x - 1) + x, 1),
        (lambda x: x**3 + x, 0),
        (lambda x: -(x**3) + 20 * x, 0),
        (lambda x: sca.linearize(x**1.5) + x, 0),
        (lambda x: sca.linearize(-cp.log(x)) + 10 * x, 0.1),
        (lambda x: cp.entr(x) + 5 * x, 0),
        (lambda x: cp.xexp(x) + x, 0),
        (lambda x: cp.multiply(x, x**2) + x, -2),
    ],
)
def test_the_domain_of_a_term_stays(cost, best, backend):
    x = cp.Variable(bounds=[-2, 2])
    result = sca.Problem(cp.Minimize(cost(x))).solve(backend=backend, max_iterations=100)
    assert (result.status, result[x]) == ("converged", pytest.approx(best, abs=1e-4))


def test_a_cube_whose_domain_cannot_be_imposed_is_refused():
    x = cp.Variable(name="x")
    with pytest.raises(sca.ModelError, match=r"only where square\(x\) - 1 >= 0"):
        sca.Problem(cp.Minimize((x**2 - 1) ** 3))
    assert sca.Problem(cp.Minimize(cp.pos(x**2 - 1) ** 3 + x**2)).solve().value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "term", [lambda x: cp.square(cp.sum(x) - 1), lambda x: -cp.log1p(np.ones(x.size) @ x)]
)
def test_the_work_for_a_term_of_many_users_is_linear(term, monkeypatch):
    arguments, original = [], nodes.Node.__init__
    monkeypatch.setattr(
        nodes.Node, "__init__", lambda *a, **k: (arguments.append(len(a[2])), original(*a, **k))[1]
    )
    counts = []
    for users in (50, 200):
        arguments.clear()
        sca.Problem(cp.Minimize(term(cp.hstack([cp.Variable(nonneg=True) for _ in range(users)]))))
        counts.append(sum(arguments))
    assert counts[1] < 4.5 * counts[0]


def test_a_term_of_many_users_solves():
    x, target = [cp.Variable() for _ in range(18)], np.linspace(0, 1, 18)
    cost = cp.square(cp.sum(cp.hstack(x))) + cp.sum_squares(cp.hstack(x) - target)
    result = sca.Problem(cp.Minimize(cost)).solve(max_iterations=200)
    assert result.value == pytest.approx(target.sum() ** 2 / 19, rel=1e-6)


def test_definiteness_forgives_round_off_but_not_small_units():
    rng, w = np.random.default_rng(0), cp.Variable(4, complex=True, name="w")
    h = rng.normal(size=8).view(complex).astype(np.complex64)
    assert keepers(cp.Minimize(sca.quad_form(w, np.outer(h, h.conj())))) == {"w"}
    x = cp.Variable(2, name="x", bounds=[-1, 1])
    assert keepers(cp.Minimize(sca.quad_form(x, np.diag([1e10, -1])))) == set()


def test_a_rate_with_a_negative_denominator_is_not_split_into_logarithms():
    x = cp.Variable(bounds=[-3, -2])
    rate = cp.log(1 + x / (x + 1))
    assert sca.Problem(cp.Maximize(rate)).solve().value == pytest.approx(np.log(3), rel=1e-6)
    assert sca.Problem(cp.Minimize(x), [rate >= np.log(8 / 3)]).solve().value == pytest.approx(-2.5, rel=1e-5)


def test_the_trace_of_two_semidefinite_matrices_is_nonnegative():
    x, Q = cp.Variable(name="x"), cp.Variable((2, 2), hermitian=True)
    for gain, is_kept in ([[2, 1j], [-1j, 1]], True), ([[2, 3j], [-3j, 1]], False):
        power = cp.real(cp.trace(np.array(gain) @ Q))
        assert ("x" in keepers(cp.Minimize(power * x**2), [Q >> 0])) == is_kept

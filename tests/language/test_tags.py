"""Tags in every position, and surrogates."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import scamodel as sca

WEIGHTS = np.array([1.0, 2.0])
PARAMETER = cp.Parameter(2, value=WEIGHTS)


def two_links():
    p = [cp.Variable(2, name=name, bounds=[0.01, 2]) for name in "ab"]
    return p, [cp.log(1 + cp.multiply([3, 1], p[i]) / (1 + 0.4 * p[1 - i])) for i in range(2)]


def totals(rates, p):
    return [sca.concave(cp.sum(rate), own) for rate, own in zip(rates, p)]


UTILITIES = {
    "weights outside": (
        lambda r, p: sum(w * t for w, t in zip(WEIGHTS, totals(r, p))),
        lambda t: WEIGHTS @ t,
    ),
    "weights inside": (
        lambda r, p: sum(sca.concave(w * cp.sum(rate), own) for w, rate, own in zip(WEIGHTS, r, p)),
        lambda t: WEIGHTS @ t,
    ),
    "a stack": (lambda r, p: WEIGHTS @ cp.hstack(totals(r, p)), lambda t: WEIGHTS @ t),
    "a parameter": (lambda r, p: cp.hstack(totals(r, p)) @ PARAMETER, lambda t: WEIGHTS @ t),
    "vector tags": (lambda r, p: cp.sum(sca.concave(r[0], p[0]) + sca.concave(r[1], p[1])), np.sum),
    "a stack of vector tags": (lambda r, p: cp.sum(cp.vstack(list(map(sca.concave, r, p)))), np.sum),
    "negated": (lambda r, p: -sum(sca.convex(-cp.sum(rate), own) for rate, own in zip(r, p)), np.sum),
    "in a logarithm": (lambda r, p: sum(map(cp.log, totals(r, p))), lambda t: np.log(t).sum()),
    "the logarithm of a stack": (
        lambda r, p: WEIGHTS @ cp.log(0.1 + cp.hstack(totals(r, p))),
        lambda t: WEIGHTS @ np.log(0.1 + t),
    ),
    "reciprocals": (lambda r, p: -cp.sum(cp.inv_pos(cp.hstack(totals(r, p)))), lambda t: -(1 / t).sum()),
}


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("name", UTILITIES)
def test_each_link_keeps_its_tagged_rate(name, backend):
    typed, numeric = UTILITIES[name]

    def loss(v):
        v = v.reshape(2, 2)
        return 0.5 * v.sum() - numeric(np.log1p([3, 1] * v / (1 + 0.4 * v[::-1])).sum(axis=1))

    expected = scipy.optimize.minimize(loss, np.ones(4), bounds=[(0.01, 2)] * 4, tol=1e-14)
    p, rates = two_links()
    problem = sca.Problem(cp.Maximize(typed(rates, p) - 0.5 * cp.sum(p[0] + p[1])))
    result = problem.solve(backend=backend, start=dict.fromkeys(p, 1), max_iterations=200)
    assert (result.status, result.value) == ("converged", pytest.approx(-expected.fun, rel=1e-6))
    for user, other in ("ab", "ba"):
        assert [reason for _, reason in problem.explain()[user].linearized] == [f"tagged for user '{other}'"]


def test_the_outermost_tag_decides():
    p, rates = two_links()
    report = sca.Problem(cp.Maximize(sca.linearize(sum(totals(rates, p))))).explain()["a"]
    assert (report.kept, [reason for _, reason in report.linearized]) == ([], ["tagged linearize"])


def test_a_tag_without_variables_is_for_every_user_in_it():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    explanation = sca.Problem(cp.Minimize(sca.convex(cp.square(x * y - 1)))).explain()
    assert [len(explanation[name].kept) for name in "xy"] == [1, 1]


def test_tagged_rates_in_constraints():
    p, rates = two_links()
    floors = [total >= 1 for total in totals(rates, p)]
    result = sca.Problem(cp.Minimize(cp.sum(p[0] + p[1])), floors).solve()
    expected = scipy.optimize.minimize(
        lambda v: 2 * v.sum(),
        np.ones(2),
        bounds=[(0.01, 2)] * 2,
        constraints={"type": "ineq", "fun": lambda v: np.log1p([3, 1] * v / (1 + 0.4 * v)).sum() - 1},
    )
    assert result.value == pytest.approx(expected.fun, rel=1e-4)


def test_a_tagged_convex_model_still_solves_in_cvxpy():
    z = cp.Variable(complex=True)
    problem = cp.Problem(cp.Minimize(sca.convex(cp.abs(z - 1j), z)), [cp.abs(z) <= 0.25])
    assert problem.solve() == pytest.approx(0.75, rel=1e-5)


x, y = cp.Variable(name="x"), cp.Variable(name="y")


@pytest.mark.parametrize(
    "model, message",
    [
        (
            lambda: (cp.Minimize(sca.convex(cp.log(x), x)),),
            r"'x': log\(x\) is tagged convex in x, but it is concave",
        ),
        (lambda: (cp.Minimize(sca.convex(x * y, x, y)), [], {"u": [x, y]}), r"'u'.* x \* y is neither"),
        (lambda: (cp.Maximize(sca.concave(cp.log(1 + x / y), y)),), "'y'.*tagged concave in y"),
        (lambda: (cp.Minimize(sca.concave(cp.log(x), x)),), "cannot be kept when minimizing"),
        (lambda: (cp.Minimize(x), [sca.convex(cp.sqrt(x), x) <= 1]), "tagged convex in x"),
        (lambda: (cp.Minimize(sca.convex(x**2, [x])),), "unpack a list"),
        (lambda: (cp.Minimize(sca.surrogate(cp.log1p(x**2), lambda at: 2 * x**2 / at(1 + x**2))),), "P2"),
        (lambda: (cp.Minimize(sca.surrogate(-(x**2), lambda at: -(x**2))),), "must be convex in x"),
        (lambda: (cp.Maximize(sca.surrogate(x**2, lambda at: x**2)),), "must be concave in x"),
        (lambda: (cp.Minimize(cp.exp(sca.surrogate(x**2, lambda at: x**2))),), "inside another atom"),
        (lambda: (cp.Minimize(sca.surrogate(x**2, x**2)),), "function of `at`"),
        (lambda: (cp.Minimize(sca.surrogate(x**2, lambda at: cp.hstack([x, x]))),), "shape"),
    ],
)
def test_a_false_claim_is_named(model, message):
    with pytest.raises(sca.ModelError, match=message):
        sca.Problem(*model()).solve()


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_surrogate_takes_the_reweighted_least_squares_step(sign, backend):
    v, target = cp.Variable(2), np.array([3.0, 0.5])
    term = sca.surrogate(sign * cp.log(1 + v**2), lambda at: sign * v**2 / at(1 + v**2))
    total = WEIGHTS @ term + sign * cp.sum_squares(v - target)
    problem = sca.Problem(cp.Minimize(total) if sign > 0 else cp.Maximize(total))
    step = problem.solve(start={v: 1}, step=sca.Constant(1), tau=0, max_iterations=1, backend=backend)
    np.testing.assert_allclose(step[v], target / (1 + WEIGHTS / 2), rtol=1e-5)
    end = problem.solve(backend=backend)[v]
    np.testing.assert_allclose(WEIGHTS * end / (1 + end**2), target - end, atol=1e-4)

"""Data as people bring it, and expressions of awkward size."""

import io
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import scamodel as sca
from scamodel.algebra.lowering import Lowering
from scamodel.algebra.nodes import reachable
from scamodel.evaluation.program import evaluate

A = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 1], [0, 0, 2]])
H = A + 1j * A[::-1]


def from_matlab(array):
    file = io.BytesIO()
    scipy.io.savemat(file, {"array": array})
    file.seek(0)
    return scipy.io.loadmat(file)["array"]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "single": lambda a: a.astype(np.complex64 if np.iscomplexobj(a) else np.float32),
    "integer": lambda a: a if np.iscomplexobj(a) else a.astype(np.uint8),
    "matrix": lambda a: a.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "csr": scipy.sparse.csr_array,
    "coo_matrix": scipy.sparse.coo_matrix,
    "loadmat": from_matlab,
    "read-only": read_only,
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("clean", [A, H], ids=["real", "complex"])
def test_every_form_of_a_matrix_gives_its_largest_singular_value(clean, form):
    data, x = FORMS[form](clean.copy()), cp.Variable(3, complex=np.iscomplexobj(clean))
    result = sca.Problem(cp.Maximize(cp.sum_squares(data @ x)), [cp.norm(x) <= 1]).solve()
    assert result.value == pytest.approx(np.linalg.norm(clean, 2) ** 2, rel=1e-7)
    np.testing.assert_array_equal(data.toarray() if scipy.sparse.issparse(data) else data, clean)


@pytest.mark.parametrize(
    "start", [[-1, 1], (-1.0, 1.0), np.array([[-1], [1]]), from_matlab(np.array([-1, 1]))]
)
def test_every_form_of_a_start(start):
    x = cp.Variable(2)
    result = sca.Problem(cp.Maximize(cp.sum_squares(x)), [cp.abs(x) <= 2]).solve(start={x: start})
    np.testing.assert_allclose(result[x], [-2, 2], atol=1e-6)


@pytest.mark.parametrize(
    "start, message",
    [
        ([1, 2, 3], r"shape \(3,\)"),
        ([1, np.nan], r"NaN at index \[1\]"),
        ([1j, 0], "complex"),
        ("ab", "numbers"),
    ],
)
def test_a_bad_start_is_named(start, message):
    x = cp.Variable(2, name="power")
    with pytest.raises(sca.ModelError, match=f"power.*{message}"):
        sca.Problem(cp.Minimize(cp.sum_squares(x))).solve(start={x: start})


def test_the_model_holds_a_copy_of_its_data():
    target, x = np.ones(2), cp.Variable(2)
    problem = sca.Problem(cp.Minimize(cp.sum_squares(x - target)))
    target[:] = 5
    np.testing.assert_allclose(problem.solve()[x], 1, atol=1e-6)


x = cp.Variable(2, name="x")
HOLED = scipy.sparse.csr_array(([np.nan], ([7], [1])), shape=(6000, 2))


@pytest.mark.parametrize(
    "cost, constraint, message",
    [
        (cp.sum(x - np.array([1, np.nan])), x >= 0, r"x .* NaN at index \[1\]"),
        (np.array([np.inf, 1]) @ x, x >= 0, r"@ x holds infinity"),
        (cp.sum(x / np.array([1, 0])), x >= 0, r"x / .* division by zero"),
        (cp.sum(x), x >= np.array([0, np.nan]), "constraint .* NaN"),
        (cp.sum(x) + cp.log(-1), x >= 0, "NaN"),
        (cp.sum(HOLED @ x), x >= 0, r"NaN at index \[7, 1\]"),
    ],
    ids=range(6),
)
def test_nan_and_infinity_are_named(cost, constraint, message):
    with pytest.raises(sca.ModelError, match=message):
        sca.Problem(cp.Minimize(cost), [constraint])


def value_of(expression, generator):
    lower = Lowering()
    node = lower(expression)
    for variable in lower.variables.values():
        variable.value = generator.normal(size=variable.shape)
    return evaluate([node], {leaf: variable.value for leaf, variable in lower.variables.items()})[0]


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_products_with_a_large_sparse_matrix(unit):
    generator = np.random.default_rng(0)
    M = scipy.sparse.coo_array(generator.random((150, 120)) * (generator.random((150, 120)) < 0.02)) * unit
    for product in (
        M @ cp.Variable(120),
        M @ cp.Variable((120, 3)),
        cp.Variable(150) @ M,
        cp.Variable((2, 150)) @ M,
        M @ cp.hstack([cp.Variable(100), cp.Variable(20)]),
        (0 * M) @ cp.Variable(120),
    ):
        np.testing.assert_allclose(value_of(product, generator), product.value, atol=1e-12)


@pytest.mark.parametrize("shape, axis", [((300,), 0), ((2, 129), 1), ((65, 2), 0), ((10, 10), None)])
def test_a_long_cumulative_sum(shape, axis):
    total = cp.cumsum(cp.Variable(shape), axis=axis)
    np.testing.assert_allclose(value_of(total, np.random.default_rng(0)), total.value, atol=1e-11)


def test_sparse_and_cumulative_data_stay_small():
    n = 5000  # a dense square matrix would take 200 MB
    D = scipy.sparse.eye_array(n, format="csr") - scipy.sparse.eye_array(n, k=1)
    v, target = cp.Variable(n), np.sin(np.arange(n))
    tracemalloc.start()
    sca.Problem(cp.Minimize(cp.sum_squares(D @ v) + cp.sum(cp.nlp.cos(cp.cumsum(v)))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    result = sca.Problem(
        cp.Minimize(sca.linearize(cp.sum_squares(D @ v)) + cp.sum_squares(v - target))
    ).solve()
    expected = scipy.sparse.linalg.spsolve((D.T @ D + scipy.sparse.eye_array(n)).tocsc(), target)
    np.testing.assert_allclose(result[v], expected, atol=1e-4)


def nested(step, leaf, depth=5000):
    for _ in range(depth):
        leaf = step(leaf)
    return leaf


def test_a_deep_linearized_term():
    t = cp.Variable(name="t")
    problem = sca.Problem(cp.Maximize(nested(cp.nlp.sin, t)), [t >= 0, t <= 0.02])
    expected = 0.02
    for _ in range(5000):
        expected = np.sin(expected)
    assert problem.solve().value == pytest.approx(expected, rel=1e-6)
    assert "sin(sin(" in str(problem.explain())


def test_deep_kept_terms_and_constraints_state_their_limit():
    t = cp.Variable(name="t")
    deep = nested(lambda e: cp.abs(e) + 0.01, t, depth=2500)
    for model in ((cp.Minimize(deep),), (cp.Minimize(t), [deep <= 30])):
        with pytest.raises(sca.ModelError, match="user 't' nests more than 500"):
            sca.Problem(*model)
    deep = nested(lambda e: cp.abs(e) + 0.01, t, depth=50)
    assert sca.Problem(cp.Minimize(deep + 2 * t), [deep <= 1]).solve().value == pytest.approx(0, abs=1e-5)


def test_a_deep_part_that_is_frozen_in_a_kept_term():
    t, other, limit = cp.Variable(name="t"), cp.Variable(name="other"), 0.02
    deep = nested(cp.nlp.sin, t)
    problem = sca.Problem(cp.Minimize(cp.square(other - deep)), [t == limit])
    problem.subproblem("other", tau=0).solve()
    for _ in range(5000):
        limit = np.sin(limit)
    assert other.value == pytest.approx(limit, rel=1e-4)


def test_a_deep_nonconvex_constraint():
    t, bound = cp.Variable(name="t"), 0.01
    for _ in range(5000):
        bound = np.sin(bound)
    result = sca.Problem(cp.Maximize(t), [nested(cp.nlp.sin, t) <= bound, t >= 0, t <= 0.02]).solve()
    assert result.value == pytest.approx(0.01, rel=1e-4)


def test_deep_expressions_in_errors():
    t = cp.Variable(name="t")
    for deep in (
        sca.convex(nested(cp.nlp.sin, t), t),
        cp.ceil(nested(lambda e: sca.linearize(cp.abs(e)), t)),
    ):
        with pytest.raises(sca.ModelError) as error:
            sca.Problem(cp.Minimize(deep))
        assert len(str(error.value)) < 500


@pytest.mark.parametrize(
    "step",
    [
        lambda e: cp.maximum(e, e / 2),
        lambda e: cp.abs(cp.hstack([e, e]) @ np.array([0.25, 0.75])),
        lambda e: cp.abs(0.5 * (e + 1) + 0.5 * (e - 1)),
        lambda e: cp.nlp.asinh(cp.nlp.sinh(e) + cp.nlp.sin(e) + cp.nlp.sin(-e)),
    ],
    ids=["kinks", "stacks", "sums", "smooth"],
)
def test_a_doubling_chain_costs_each_level_once(step):
    # Each step is the identity. CVXPY itself takes exponential time on a purely affine chain.
    t = cp.Variable(name="t")
    chain = nested(step, t, depth=50)
    assert len(reachable([Lowering()(chain)])) < 1000
    problem = sca.Problem(cp.Minimize(chain + t), [t >= 1, t <= 2, chain <= 3])
    assert problem.solve().value == pytest.approx(2, rel=1e-5)
    assert len(str(problem.explain())) < 1500

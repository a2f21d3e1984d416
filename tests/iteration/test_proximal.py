"""The weight tau and the metric H, against the step that linear algebra gives."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca
from scamodel import wireless
from tests.networks import fresh, gaussian, mimo, one_round


def least_squares(is_complex):
    """Linearized |A x - b|^2, and its gradient and Hessian (as a complex matrix) at the start."""
    rng = np.random.default_rng(0)
    a, b, start = (
        gaussian(rng, *shape) if is_complex else rng.normal(size=shape) for shape in ((5, 3), (5,), (3,))
    )
    x = cp.Variable(3, complex=is_complex)
    problem = sca.Problem(cp.Minimize(sca.linearize(cp.sum_squares(a @ x - b))), users={"one": x})
    return problem, x, start, 2 * a.conj().T @ (a @ start - b), 2 * a.conj().T @ a


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "name", ["identity", "matrix", "mapping", "vector", "function", "diagonal", "newton"]
)
def test_one_step_under_each_metric(name, is_complex, backend):
    problem, x, start, gradient, hessian = least_squares(is_complex)
    given, tau = hessian + np.eye(3), 3.0
    metric, total = {
        "identity": ("identity", tau * np.eye(3)),
        "matrix": (given, tau * given),
        "mapping": ({"one": given}, tau * given),
        "vector": ([1, 2, 3], tau * np.diag([1, 2, 3])),
        "function": (lambda user, point: 1 + np.abs(point[x]), tau * np.diag(1 + np.abs(start))),
        "diagonal": ("diagonal", tau * np.diag(hessian.diagonal())),
        "newton": ("newton", hessian + tau * np.eye(3)),
    }[name]
    one_round(problem, {x: start}, tau=tau, metric=metric, backend=backend)
    np.testing.assert_allclose(x.value, start - np.linalg.solve(total, gradient), atol=1e-6)


def test_the_augmented_identity_of_31_is_tau_times_the_squared_norm():
    problem, x, start, gradient, _ = least_squares(True)
    one_round(problem, {x: start}, tau=3, metric=np.eye(6))
    np.testing.assert_allclose(x.value, start - gradient / 6, atol=1e-9)


def test_a_metric_reads_a_matrix_column_by_column():
    x, slopes = cp.Variable((2, 2)), np.ones((2, 2))
    problem = sca.Problem(cp.Minimize(cp.sum(cp.multiply(slopes, x))))
    one_round(problem, {x: 0}, tau=1, metric=[1, 2, 4, 8])
    np.testing.assert_allclose(x.value, -1 / np.array([[1, 4], [2, 8]]))


def test_newton_converges_in_a_few_rounds_where_the_gradient_crawls():
    x, steepness = cp.Variable(3), np.array([1, 30, 300])
    problem = sca.Problem(cp.Minimize(sca.linearize(steepness @ (cp.exp(x) - 2 * x))))
    options = {"start": {x: 0}, "step": sca.Armijo(), "max_iterations": 12}
    assert problem.solve(**options).status == "iteration_limit"
    for metric in ("newton", "diagonal"):
        assert problem.solve(metric=metric, **options).status == "converged"
        np.testing.assert_allclose(x.value, np.log(2), atol=1e-4)


@pytest.mark.parametrize("metric", ["newton", "diagonal", np.eye(4)])
def test_metrics_on_hermitian_variables_reach_the_same_rate(metric):
    problem, q = mimo(wireless.rayleigh_channels(3, 2, antennas=2, seed=0))
    expected, result = problem.solve().value, fresh(problem, q, metric=metric)
    assert result.status == "converged"
    assert result.value == pytest.approx(expected, rel=1e-7)


def test_tau_per_user():
    x, y = cp.Variable(), cp.Variable()
    problem = sca.Problem(cp.Minimize(x + y), users={"x": x, "y": y})
    one_round(problem, {x: 0, y: 0}, tau={"x": 2, "y": 4})
    assert [x.value, y.value] == pytest.approx([-0.5, -0.25])


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"tau": -1}, "tau must be"),
        ({"tau": [1, 2]}, "2 entries"),
        ({"tau": {"two": 1}}, "'two', which is not a user"),
        ({"metric": np.eye(2)}, "shape"),
        ({"metric": -np.eye(3)}, "positive definite"),
        ({"metric": {"two": np.eye(3)}}, "not a user"),
        ({"metric": "newtn"}, "Did you mean 'newton'"),
        ({"max_iteration": 3}, "Did you mean 'max_iterations'"),
        ({"schedule": "gauss_seidel"}, "Did you mean 'gauss-seidel'"),
        ({"backend": "numpy"}, "backend"),
        ({"solver": "NOSUCH"}, "installed solver"),
        ({"step": 0.5}, "sca.Constant"),
        ({"stop": 1e-6}, "sca.Stationarity"),
        ({"starts": 0}, "starts"),
        ({"time_limit": -1}, "time_limit"),
        ({"inexact": 2.0}, "inexact"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(sca.ModelError, match=cause):
        least_squares(False)[0].solve(**options)

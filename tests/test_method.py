"""`cp.Problem.solve(method="sca")`."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca

pytestmark = pytest.mark.filterwarnings("error")


def test_a_nonconvex_problem_is_left_as_cvxpy_leaves_one():
    x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(2, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(cp.norm(x - y)))
    value = problem.solve(method="sca", users={"both": [x, y]})
    assert value == problem.value == problem.solution.opt_val == pytest.approx(np.sqrt(2))
    assert problem.status == problem.solution.status == cp.OPTIMAL
    assert problem.objective.value == pytest.approx(value)
    np.testing.assert_array_equal(problem.solution.primal_vars[x.id], x.value)
    assert problem.solver_stats.num_iters == problem.solver_stats.extra_stats.iterations


def test_a_convex_problem_gives_its_optimum_and_multipliers():
    x, S = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    constraints = [cp.sum(x) == 1, x >= 0, S >> 0]
    cost = cp.sum_squares(x - [1, -1, 0.5]) + cp.sum_squares(S - np.diag([1, -1]))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    value = problem.solve(method="sca")
    duals = [constraint.dual_value for constraint in constraints]
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
    for dual, constraint in zip(duals, constraints):
        assert np.shape(dual) == np.shape(constraint.dual_value)
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-3)


@pytest.mark.parametrize("sense, value", [(cp.Minimize, np.inf), (cp.Maximize, -np.inf)])
def test_infeasible_and_unbounded(sense, value):
    x, low = cp.Variable(), cp.Parameter(value=0.0)
    problem = cp.Problem(sense(x), [x >= low, x <= 1])
    problem.solve(method="sca")
    low.value = 2.0
    assert (problem.solve(method="sca"), problem.status) == (value, cp.INFEASIBLE)
    assert x.value is None and problem.constraints[0].dual_value is None
    problem = cp.Problem(sense(-np.sign(value) * x**2), [x >= 1])
    assert (problem.solve(method="sca"), problem.status, x.value) == (-value, cp.UNBOUNDED, None)


def test_a_local_verdict_is_marked_as_one():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) >= 3, cp.abs(x) <= 1])
    with pytest.warns(UserWarning, match="local"):
        assert problem.solve(method="sca") == np.inf
    assert problem.status == cp.INFEASIBLE_INACCURATE


def test_a_limit_warns_and_keeps_the_point():
    x = cp.Variable(value=3.0)
    problem = cp.Problem(cp.Minimize(x**4 - 3 * x**2))
    with pytest.warns(UserWarning, match="max_iterations"):
        problem.solve(method="sca", max_iterations=1)
    assert (problem.status, problem.value) == (cp.USER_LIMIT, pytest.approx(problem.objective.value))


def test_a_misspelt_option_is_named():
    with pytest.raises(sca.ModelError, match="max_iter"):
        cp.Problem(cp.Minimize(cp.Variable() ** 2)).solve(method="sca", max_iter=3)

"""The atoms that CVXPY lacks."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca


def test_shapes_are_checked():
    with pytest.raises(sca.ModelError, match="square"):
        sca.inv(cp.Variable((2, 3)))
    with pytest.raises(sca.ModelError, match="as many rows"):
        sca.quad_form(cp.Variable(2), cp.Variable((3, 3)))


def test_the_trace_of_an_inverse_is_least_at_a_multiple_of_the_root():
    A, S = np.diag([1.0, 4.0]), cp.Variable((2, 2), PSD=True)
    result = sca.Problem(cp.Minimize(cp.trace(A @ sca.inv(S))), [cp.trace(S) <= 3]).solve()
    np.testing.assert_allclose(result[S], np.diag([1, 2]), atol=1e-4)


def test_both_users_of_a_quadratic_form_keep_it():
    x, W = cp.Variable(2, complex=True, name="x"), cp.Variable((2, 2), hermitian=True, name="W")
    cost = sca.quad_form(x, W) + cp.real(cp.trace(W)) - cp.log_det(W)
    problem = sca.Problem(cp.Minimize(cost), [W >> 0, x[0] == 1j])
    assert problem.solve().value == pytest.approx(2 + np.log(2), rel=1e-6)
    assert [report.linearized for report in problem.explain().values()] == [[], []]

"""Formulas as papers print them, each against an answer found without this package."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import scamodel as sca

both_backends = pytest.mark.parametrize("backend", ["auto", "cvxpy"])
rng = np.random.default_rng(3)


def gaussian(*shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def solved(problem, **options):
    result = problem.solve(max_iterations=400, **options)
    assert result.status == "converged"
    return result


def scipy_maximum(function, start, **options):
    found = scipy.optimize.minimize(lambda v: -function(v), start, method="SLSQP", tol=1e-13, **options)
    return -found.fun


GAINS = np.array([[2.0, 0.3, 0.1], [0.2, 1.5, 0.25], [0.15, 0.1, 1.0]])
SISO = {
    "ratio": lambda b, a: cp.log(1 + b / a),
    "ratio first": lambda b, a: cp.log(b / a + 1),
    "log1p": lambda b, a: cp.log1p(b / a),
    "inv_pos": lambda b, a: cp.log(1 + b * cp.inv_pos(a)),
    "one quotient": lambda b, a: cp.log((a + b) / a),
    "difference": lambda b, a: cp.log(a + b) - cp.log(a),
    "negative first": lambda b, a: -cp.log(a) + cp.log(b + a),
    "in bits": lambda b, a: (cp.log(a + b) / np.log(2) - cp.log(a) / np.log(2)) * np.log(2),
}


@pytest.mark.parametrize("spelling", SISO)
@pytest.mark.parametrize("links, stacked, tagged", [(2, False, False), (3, True, False), (3, False, True)])
def test_a_siso_rate_is_kept_by_its_own_link(spelling, links, stacked, tagged):
    gains, p = GAINS[:links, :links], [cp.Variable(nonneg=True) for _ in range(links)]
    cross, objective = gains - np.diag(np.diag(gains)), 0
    for i in range(links):
        heard = cross[i] @ cp.hstack(p) if stacked else sum(g * power for g, power in zip(cross[i], p))
        rate = SISO[spelling](gains[i, i] * p[i], 1 + heard)
        objective += (sca.concave(rate, p[i]) if tagged else rate) - 0.5 * p[i]
    problem = sca.Problem(cp.Maximize(objective), [power <= 3 for power in p], dict(enumerate(p)))
    expected = scipy_maximum(
        lambda v: np.sum(np.log1p(np.diag(gains) * v / (1 + cross @ v)) - 0.5 * v),
        np.ones(links),
        bounds=[(0, 3)] * links,
    )
    assert solved(problem).value == pytest.approx(expected, rel=1e-7)
    for report in problem.explain().values():
        assert (len(report.kept), len(report.linearized)) == (2, links - 1)


def test_one_vector_of_powers():
    p, cross = cp.Variable(3, nonneg=True), GAINS - np.diag(np.diag(GAINS))
    sinr = cp.multiply(np.diag(GAINS), p) / (1 + cross @ p)
    expected = scipy_maximum(
        lambda v: np.log1p(np.diag(GAINS) * v / (1 + cross @ v)).sum(),
        np.ones(3),
        constraints={"type": "eq", "fun": lambda v: v.sum() - 3},
    )
    problem = sca.Problem(cp.Maximize(cp.sum(cp.log(1 + sinr))), [cp.sum(p) <= 3])
    assert solved(problem).value == pytest.approx(expected, rel=1e-7)


CHANNELS = gaussian(2, 2, 3, 2) * np.array([[1, 0.4], [0.4, 1]])[:, :, None, None]
I2, I3 = np.eye(2), np.eye(3)
MIMO = {
    "(27)": lambda H, Q, R: cp.log_det(I2 + H.conj().T @ sca.inv(R) @ H @ Q),
    "Q first": lambda H, Q, R: cp.log_det(Q @ H.conj().T @ sca.inv(R) @ H + I2),
    "inverse first": lambda H, Q, R: cp.log_det(I3 + sca.inv(R) @ H @ Q @ H.conj().T),
    "inverse last": lambda H, Q, R: cp.log_det(I3 + H @ Q @ H.conj().T @ sca.inv(R)),
    "difference": lambda H, Q, R: cp.log_det(R + H @ (Q @ H.conj().T)) - cp.log_det(R),
}


@pytest.fixture(scope="module")
def mimo_optimum():
    def sum_rate(numbers):
        V = numbers.view(complex).reshape(2, 2, 2)
        received = CHANNELS @ (V * np.sqrt(2) / np.linalg.norm(V, axis=(1, 2), keepdims=True))
        heard = received @ received.conj().swapaxes(2, 3)
        return sum(
            np.linalg.slogdet(I3 + heard[i].sum(0))[1] - np.linalg.slogdet(I3 + heard[i, 1 - i])[1]
            for i in range(2)
        )

    return scipy_maximum(sum_rate, np.array([I2, I2], dtype=complex).view(float).ravel())


@pytest.mark.parametrize("spelling", MIMO)
@pytest.mark.parametrize("tagged, backend", [(False, "auto"), (True, "cvxpy")])
def test_a_mimo_rate_is_kept_by_its_own_link(spelling, tagged, backend, mimo_optimum):
    Q, objective = [cp.Variable((2, 2), hermitian=True) for _ in range(2)], 0
    for i in range(2):
        cross = CHANNELS[i, 1 - i]
        rate = MIMO[spelling](CHANNELS[i, i], Q[i], I3 + cross @ Q[1 - i] @ cross.conj().T)
        objective += sca.concave(rate, Q[i]) if tagged else rate
    constraints = [c for q in Q for c in (q >> 0, cp.real(cp.trace(q)) <= 2)]
    problem = sca.Problem(cp.Maximize(objective), constraints)
    assert solved(problem, backend=backend).value == pytest.approx(mimo_optimum, rel=1e-6)
    for report in problem.explain().values():
        assert (len(report.kept), len(report.linearized)) == (1, 1)


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize("with_inverse", [False, True])
def test_27_with_one_link_is_water_filling(as_parameter, with_inverse):
    data, Q = CHANNELS[0, 0], cp.Variable((2, 2), hermitian=True)
    H = cp.Parameter((3, 2), complex=True, value=data) if as_parameter else cp.Constant(data)
    rate = cp.log_det(I2 + (H.H @ sca.inv(I3) if with_inverse else H.H) @ H @ Q)
    result = solved(sca.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.trace(Q)) <= 20]))
    modes = np.linalg.svd(data, compute_uv=False) ** 2
    assert result.value == pytest.approx(np.log(modes * (20 + (1 / modes).sum()) / 2).sum(), rel=1e-6)


PRECODED = {
    "difference": lambda H, V, R: cp.log_det(R + H @ V @ V.H @ H.conj().T) - cp.log_det(R),
    "streams": lambda H, V, R: cp.log_det(I2 + V.H @ H.conj().T @ sca.inv(R) @ H @ V),
    "grouped": lambda H, V, R: cp.log_det(I3 + (H @ V) @ (H @ V).H @ sca.inv(R)),
}


@pytest.mark.parametrize("spelling", PRECODED)
def test_precoders_as_the_variables(spelling, mimo_optimum):
    V, objective = [cp.Variable((2, 2), complex=True) for _ in range(2)], 0
    for i in range(2):
        cross = CHANNELS[i, 1 - i] @ V[1 - i]
        objective += PRECODED[spelling](CHANNELS[i, i], V[i], I3 + cross @ cross.H)
    problem = sca.Problem(cp.Maximize(objective), [cp.sum_squares(v) <= 2 for v in V])
    assert solved(problem).value == pytest.approx(mimo_optimum, rel=1e-6)


h, g = gaussian(3), 0.7 * gaussian(3)
POWERS = {
    "abs squared": lambda h, w: cp.abs(h.conj() @ w) ** 2,
    "sum_squares": lambda h, w: cp.sum_squares(h.conj() @ w),
    "vdot": lambda h, w: cp.square(cp.abs(cp.vdot(h, w))),
    "quad_form": lambda h, w: cp.real(cp.quad_form(w, np.outer(h, h.conj()))),
    "products": lambda h, w: cp.real(w.H @ np.outer(h, h.conj()) @ w),
    "products from the right": lambda h, w: cp.real(w.H @ (np.outer(h, h.conj()) @ w)),
    "times its conjugate": lambda h, w: cp.real((h.conj() @ w) * cp.conj(h.conj() @ w)),
}


@pytest.mark.parametrize("spelling", POWERS)
def test_the_secrecy_beamformer_is_a_generalized_eigenvector(spelling):
    w, power = cp.Variable(3, complex=True), POWERS[spelling]
    secrecy = cp.log(1 + power(h, w)) - cp.log(1 + power(g, w))
    pencil = [I3 + 2 * np.outer(v, v.conj()) for v in (h, g)]
    result = solved(sca.Problem(cp.Maximize(secrecy), [cp.norm(w) ** 2 <= 2]))
    assert result.value == pytest.approx(np.log(scipy.linalg.eigvalsh(*pencil)[-1]), rel=1e-6)


@pytest.mark.parametrize("spelling", POWERS)
def test_a_received_power_is_convex(spelling):
    w = cp.Variable(3, complex=True, name="w")
    cost = sca.convex(POWERS[spelling](h, w), w) + cp.sum_squares(w - g)
    expected = abs(h.conj() @ g) ** 2 / (1 + np.linalg.norm(h) ** 2)
    assert solved(sca.Problem(cp.Minimize(cost))).value == pytest.approx(expected, rel=1e-6)


@both_backends
@pytest.mark.parametrize("round_off", [0, 1e-13, 1e-7])
@pytest.mark.parametrize("form", [lambda w, A: w.H @ A @ w, sca.quad_form, lambda w, A: cp.vdot(w, A @ w)])
def test_a_hermitian_form_over_a_ball(form, round_off, backend):
    A = np.outer(h, h.conj()) - np.outer(g, g.conj()) + round_off * np.outer(h, g)
    w = cp.Variable(3, complex=True)
    result = solved(sca.Problem(cp.Maximize(cp.real(form(w, A))), [cp.norm(w) <= 2]), backend=backend)
    assert result.value == pytest.approx(4 * np.linalg.eigvalsh(A)[-1], rel=1e-5)


@pytest.mark.parametrize("round_off", [1e-14, 1e-7])
def test_round_off_in_a_noise_covariance_does_no_harm(round_off):
    Q, H = cp.Variable((2, 2), hermitian=True), CHANNELS[0, 0]
    values = []
    for noise in (I3, I3 + round_off * np.outer(h, g)):
        rate = cp.log_det(noise + H @ Q @ H.conj().T) - cp.real(h[:2].conj() @ Q @ h[:2])
        values.append(solved(sca.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.trace(Q)) <= 2])).value)
    assert values[1] == pytest.approx(values[0], abs=1e-5)


def test_a_matrix_that_is_not_hermitian_is_named():
    Q, H = cp.Variable((2, 2), hermitian=True, name="Q"), CHANNELS[0, 0]
    with pytest.raises(sca.ModelError, match=r"'Q'.* must be Hermitian"):
        sca.Problem(cp.Maximize(cp.log_det(I3 + H @ Q @ H.T)), [Q >> 0, cp.real(cp.trace(Q)) <= 2]).solve()


@both_backends
@pytest.mark.parametrize("tagged", [False, True])
def test_energy_efficiency(tagged, backend):
    p, gains = cp.Variable(3, nonneg=True), np.diag(GAINS)
    rate = cp.sum(cp.log(1 + cp.multiply(gains, p)))
    efficiency = (sca.concave(rate, p) if tagged else rate) / (1 + 2 * cp.sum(p))
    expected = scipy_maximum(
        lambda v: np.log1p(gains * v).sum() / (1 + 2 * v.sum()), np.ones(3), bounds=[(0, 5)] * 3
    )
    result = solved(sca.Problem(cp.Maximize(efficiency), [p <= 5]), backend=backend)
    assert result.value == pytest.approx(expected, rel=1e-6)


@both_backends
def test_a_difference_of_norms_finds_the_sparse_solution(backend):
    A = np.random.default_rng(0).normal(size=(6, 12))
    x, sparse = cp.Variable(12), np.eye(12)[2] - 2 * np.eye(12)[7]
    problem = sca.Problem(cp.Minimize(cp.norm(x, 1) - cp.norm(x, 2)), [A @ x == A @ sparse])
    np.testing.assert_allclose(solved(problem, backend=backend)[x], sparse, atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("misfit", [cp.sum_squares, lambda E: cp.norm(E, "fro") ** 2])
def test_a_bilinear_fit_is_the_truncated_svd(misfit, is_complex):
    A = CHANNELS.reshape(6, 4) if is_complex else CHANNELS.real.reshape(6, 4)
    X, Y = cp.Variable((6, 2), complex=is_complex), cp.Variable((2, 4), complex=is_complex)
    result = solved(sca.Problem(cp.Minimize(misfit(A - X @ Y))))
    assert result.value == pytest.approx((np.linalg.svd(A, compute_uv=False)[2:] ** 2).sum(), rel=1e-6)


@both_backends
def test_an_l1_penalty_beside_a_nonconvex_term_is_kept(backend):
    x, y = cp.Variable(2), cp.Variable(2)
    cost = cp.sum_squares(x - [3, 0.2]) + cp.norm1(x) + 0.5 * x @ y + cp.sum_squares(y)
    result = solved(sca.Problem(cp.Minimize(cost)), backend=backend)
    np.testing.assert_allclose(result[x], [5 / 1.875, 0], atol=1e-4)


def test_the_model_of_a_root_penalty_is_finite_at_zero():
    x = cp.Variable(2)
    problem = sca.Problem(cp.Minimize(cp.sum_squares(x - [3, 0.2]) + cp.sum(cp.sqrt(cp.abs(x)))))
    step = problem.solve(start={x: [1, 0]}, step=sca.Constant(1), tau=0, max_iterations=1)
    np.testing.assert_allclose(step[x], [2.75, 0], atol=1e-6)

"""Every convex or concave atom, kept in the objective and in a constraint, against a direct CVXPY solve."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")  # from the direct solves
rng = np.random.default_rng(1)
A = rng.normal(size=(3, 3))
C = A + 1j * rng.normal(size=(3, 3))

s, x, X = cp.Variable(name="s"), cp.Variable(3, name="x"), cp.Variable((2, 3), name="X")
z, Z = cp.Variable(3, complex=True, name="z"), cp.Variable((3, 2), complex=True, name="Z")
S, Q = cp.Variable((3, 3), symmetric=True, name="S"), cp.Variable((3, 3), hermitian=True, name="Q")
WIDTH = cp.Parameter(nonneg=True, value=0.4)
TARGETS = {
    s: 1.2,
    x: np.array([0.8, 1.5, 1.1]),
    X: rng.uniform(0.7, 1.6, (2, 3)),
    z: C[0],
    Z: C[:, :2],
    S: A @ A.T / 3 + np.eye(3),
    Q: C @ C.conj().T / 6 + np.eye(3),
}

CASES = """
cp.exp(x) | cp.log(x) | cp.log1p(x) | cp.logistic(x) | cp.xexp(cp.abs(x)) | cp.entr(x) | cp.rel_entr(x, s)
cp.kl_div(x, s) | cp.sqrt(x) | x**2 | x**3 | (x - 1) ** 4 | x**1.7 | x**-2 | x**0.3 | cp.inv_pos(x) | 2**x
cp.huber(3 * x - 3, 0.7) | cp.huber(x - 1, WIDTH) | cp.abs(x - 1) | cp.abs(z) | cp.square(cp.abs(z))
cp.pos(x - 1) | cp.neg(x - 1) | cp.maximum(x, s, 1) | cp.minimum(x, s) | cp.scalene(x - 1, 2, 3)
cp.log_normcdf(x) | cp.loggamma(x + 2) | cp.max(X) | cp.min(X, axis=0) | cp.cummax(X, axis=1) | cp.ptp(x)
cp.std(x) | cp.var(x) | cp.tv(x) | cp.tv(X) | cp.sum_largest(X, 2.5) | cp.sum_largest(X, 2, axis=1)
cp.sum_smallest(x, 2) | cp.dotsort(X, np.array([2.0, -1.0])) | cp.cvar(x, 0.5) | cp.log_sum_exp(X, axis=0)
cp.norm(x) | cp.norm(z) | cp.norm(Z, 2, axis=0) | cp.norm(z, 1) | cp.norm(X, "inf") | cp.norm(X, 1)
cp.norm_inf(z) | cp.norm(z, 3) | cp.norm(x - 1, 1.5) | cp.pnorm(x, 0.5) | cp.pnorm(x, -1)
cp.mixed_norm(X, 2, 1) | cp.norm(Z, "fro") | cp.norm(z) ** 2 | cp.norm(X, 2) | cp.norm(Z, 2)
cp.norm(X, "nuc") | cp.norm(Z, "nuc") | cp.sum_squares(Z) | cp.quad_over_lin(z, s)
cp.quad_over_lin(X, s, axis=1) | cp.quad_form(x, A @ A.T) | cp.quad_form(x, -A @ A.T)
cp.quad_form(z, C @ C.conj().T) | cp.geo_mean(x) | cp.geo_mean(x, [1, 0, 3]) | cp.geo_mean(X, axis=0)
cp.harmonic_mean(x) | cp.inv_prod(x) | cp.log_det(S) | cp.log_det(Q) | cp.matrix_frac(x, S)
cp.matrix_frac(X.T, S) | cp.tr_inv(S) | cp.lambda_max(Q) | cp.lambda_min(S) | cp.lambda_min(Q)
cp.lambda_sum_largest(Q, 2) | cp.lambda_sum_largest(S, 1.5) | cp.lambda_sum_smallest(S, 2)
cp.exp(cp.norm(x)) | cp.log(cp.min(x)) | cp.square(cp.pos(cp.max(x) - 1)) | cp.inv_pos(cp.sqrt(x))
cp.log(1 + cp.sqrt(x)) | cp.log_det(np.eye(3) + C @ Q @ C.conj().T)
cp.norm(cp.hstack([cp.abs(z), cp.square(x)])) | cp.exp(cp.hstack([s, x]))
"""
SOURCES = [case.strip() for line in CASES.strip().splitlines() for case in line.split(" | ")]


def distance_and_function(source):
    """The squared distance from the targets, the atom as a convex scalar, and its value at the targets."""
    atom = cp.sum(eval(source))
    atom = cp.real(atom) if atom.is_complex() else atom
    for variable in atom.variables():
        variable.value = TARGETS[variable]
    at_targets = float(np.real(atom.value))
    for variable in atom.variables():
        variable.value = None
    distance = sum(cp.sum_squares(variable - TARGETS[variable]) for variable in atom.variables())
    return (distance, atom, at_targets) if atom.is_convex() else (distance, -atom, -at_targets)


def agree(cost, constraints, backend):
    direct = cp.Problem(cp.Minimize(cost), constraints)
    expected = direct.solve(solver="CLARABEL")
    assert direct.status == "optimal"
    for variable in direct.variables():
        variable.value = None
    problem = sca.Problem(direct.objective, constraints, {"all": direct.variables()})
    result = problem.solve(backend=backend, max_iterations=60)
    assert result.status == "converged"
    assert result.value == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert max((np.max(constraint.violation()) for constraint in constraints), default=0) < 1e-5
    return problem


@pytest.mark.parametrize("source", SOURCES)
def test_kept(source):
    distance, function, _ = distance_and_function(source)
    assert agree(2 * distance + function, [], "auto").explain()["all"].linearized == []


@pytest.mark.parametrize("source", SOURCES)
def test_in_a_constraint(source):
    distance, function, level = distance_and_function(source)
    agree(distance, [function <= level - 0.1 * abs(level)], "cvxpy")


CONES = [
    "cp.SOC(s, x)",
    "cp.SOC(s / 2, z)",
    "cp.SOC(s, 3 * s - 1)",
    "cp.SOC(x, X)",
    "cp.SOC(x[:2], X, axis=1)",
    "cp.ExpCone(x[0], x[1], x[2])",
    "cp.ExpCone(X[0], X[1], x)",
    "cp.PowCone3D(x[0], x[2], x[1], 0.3)",
    "cp.PowCone3D(X[0], X[1], 2 * x, [0.2, 0.5, 0.7])",
    "cp.PowConeND(x, 2 * s, np.array([0.2, 0.3, 0.5]))",
    "cp.PowConeND(X, 2 * x, np.array([[0.2, 0.3, 0.5], [0.8, 0.7, 0.5]]))",
    "cp.PowConeND(X, 2 * x[:2], np.array([[0.2, 0.3, 0.5], [0.6, 0.2, 0.2]]), axis=1)",
    "cp.NonNeg(1 - x)",
    "cp.Zero(x[:2] - s)",
    "cp.bmat([[Q, Z], [Z.H, np.eye(2)]]) >> 0",
    "X[:, :2] << 1.5 * np.eye(2)",
]


@pytest.mark.parametrize("backend", ["auto", "cvxpy"])
@pytest.mark.parametrize("source", CONES)
def test_cone(source, backend):
    cone = eval(source)
    distance = sum(cp.sum_squares(variable - TARGETS[variable]) for variable in cone.variables())
    expected = cp.Problem(cp.Minimize(distance), [cone]).solve(solver="CLARABEL")
    for variable in cone.variables():
        variable.value = None
    result = sca.Problem(cp.Minimize(distance), [cone]).solve(backend=backend, max_iterations=60)
    assert expected > 1e-3
    assert (result.status, result.value) == ("converged", pytest.approx(expected, rel=1e-5))


def test_entropy_is_largest_at_the_gibbs_state():
    energy = A + A.T
    objective = cp.Maximize(cp.von_neumann_entr(S) - cp.trace(energy @ S))
    result = sca.Problem(objective, [cp.trace(S) == 1]).solve(start={S: np.eye(3) / 3})
    assert result.value == pytest.approx(np.log(np.exp(-np.linalg.eigvalsh(energy)).sum()), abs=1e-4)


def test_a_complex_matrix_fraction():
    cost = 2 * (cp.sum_squares(z - TARGETS[z]) + cp.sum_squares(Q - TARGETS[Q])) + cp.matrix_frac(z, Q)
    agree(cost, [], "auto")

"""Expressions on stacks of variables, read and split part by part."""

import cvxpy as cp
import numpy as np
import pytest

import scamodel as sca
from scamodel.algebra.lowering import Lowering
from scamodel.evaluation.program import evaluate
from scamodel.structure.splitting import split

a, b = cp.Variable(2, name="a"), cp.Variable(2, name="b")
s, z = cp.Variable(name="s"), cp.Variable(2, complex=True, name="z")
row, rows = cp.hstack([a, s, 3.0, b]), cp.vstack([a, b, [1.0, 2.0]])
W, w = np.arange(1.0, 7).reshape(3, 2), np.arange(1.0, 7)
PARAMETER = cp.Parameter(6, value=w)
SEPARABLE = """
w @ row | row @ PARAMETER | cp.sum(cp.multiply(W, rows)) | cp.sum(2 * rows.T) | cp.sum(cp.log(rows + W))
w @ cp.exp(-row) | cp.sum_squares(rows.T - W.T) | cp.norm1(row - PARAMETER)
cp.sum(cp.multiply(W.T, cp.sqrt(rows.T))) | cp.sum(cp.entr(row))
cp.sum(cp.log(1 + cp.multiply(PARAMETER, row))) | cp.sum(cp.pos(row - 0.5)) | cp.sum(cp.huber(row, 0.3))
cp.sum(1 / rows) | cp.sum_squares(cp.hstack([z, a]) - 1j) | cp.real(w[:4] @ cp.conj(1j * cp.hstack([z, a])))
cp.sum(cp.imag(cp.hstack([z, a]))) | cp.sum(cp.exp(row[::-1] / w)) | cp.norm(row[:2]) + cp.norm(rows[1])
cp.sum(cp.square(rows), axis=0) @ w[:2] | cp.exp(np.array([0, 0, 2, 1, 0, 0]) @ row) | cp.exp(row[2]) + row[3]
"""
JOINT = """
cp.sum(cp.exp(cp.sum(rows, axis=0))) | cp.norm(cp.sum(rows, axis=1)) | cp.log(w @ row) | cp.max(row[1:])
cp.norm(cp.bmat([[a, b], [b, a]]).T[1:3])
"""
SEPARABLE, JOINT = (
    [c for line in text.strip().splitlines() for c in line.split(" | ")] for text in (SEPARABLE, JOINT)
)


@pytest.mark.parametrize("source", SEPARABLE + JOINT)
def test_the_summands_add_up(source):
    expression, lower, rng = eval(source), Lowering(), np.random.default_rng(0)
    summands = split(lower(expression))
    for variable in lower.variables.values():
        variable.value = rng.uniform(0.1, 1, variable.shape) * (1 + 2j if variable.is_complex() else 1)
    leaves = {leaf: np.asarray(given.value) for leaf, given in (lower.variables | lower.parameters).items()}
    assert sum(evaluate(summands, leaves)) == pytest.approx(expression.value, rel=1e-12)
    assert (max(len(summand.variables) for summand in summands) == 1) == (source in SEPARABLE)


def test_a_constraint_on_one_row_of_a_stack_joins_nobody():
    problem = sca.Problem(cp.Maximize(a @ b), [cp.norm(rows[0]) <= 1, cp.norm(rows[1]) <= 2])
    assert problem.solve().value == pytest.approx(2, rel=1e-6)
    assert b.id not in [variable.id for variable in problem.subproblem("a").variables()]

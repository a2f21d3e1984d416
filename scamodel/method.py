"""`cp.Problem(...).solve(method="sca")`, for those who come from DCCP or DMCP."""

import warnings
from typing import Any

import cvxpy as cp

from scamodel.errors import InfeasibleError
from scamodel.problem import Problem

_STATUSES = {"converged": cp.OPTIMAL, "unbounded": cp.UNBOUNDED}


def solve_by_sca(problem: cp.Problem, **options: Any) -> float:
    """Solve with `Problem.solve`'s options, and leave the value, status and variables as CVXPY does."""
    worst = float("inf") if isinstance(problem.objective, cp.Minimize) else -float("inf")
    try:
        result = Problem(problem.objective, problem.constraints, options.pop("users", None)).solve(**options)
    except InfeasibleError as error:
        status, value = cp.INFEASIBLE, worst
        if "local verdict" in str(error):
            warnings.warn(str(error), stacklevel=3)
    else:
        status = _STATUSES.get(result.status, cp.USER_LIMIT)
        value = -worst if status == cp.UNBOUNDED else result.value
        if status == cp.USER_LIMIT:
            warnings.warn(result.message, stacklevel=3)
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        for variable in problem.variables():
            variable.save_value(None)
    problem._status, problem._value = status, value
    return value


cp.Problem.register_solve("sca", solve_by_sca)

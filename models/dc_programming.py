"""Example 4 of the paper: a convex function, which all users keep, plus a concave one, which none does.

Users send symbols of +1 or -1 over one channel. Least squares over the box detects them, with a concave
penalty that pushes each estimate to an end.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca


def declare(A: np.ndarray, y: np.ndarray, penalty: float) -> tuple[sca.Problem, list[cp.Variable]]:
    """The receiver observes `y`, the sum of `A[i] @ x[i]` and noise."""
    users, _, symbols = A.shape
    x = [cp.Variable(symbols, name=f"x{i}") for i in range(users)]
    misfit = cp.sum_squares(sum(A[i] @ x[i] for i in range(users)) - y)
    doubt = sum(symbols - cp.sum_squares(x_i) for x_i in x)
    objective = sca.convex(misfit) + penalty * sca.linearize(doubt)
    return sca.Problem(cp.Minimize(objective), [[x_i >= -1, x_i <= 1] for x_i in x]), x


def main() -> None:
    rng = np.random.default_rng(0)
    A, sent = rng.normal(size=(4, 40, 8)), rng.choice([-1, 1], size=(4, 8))
    y = np.einsum("imn,in->m", A, sent) + rng.normal(size=40)
    problem, x = declare(A, y, penalty=5.0)
    result = problem.solve(start=dict.fromkeys(x, 0.0))
    errors = np.count_nonzero(np.sign([result[x_i] for x_i in x]) != sent)
    print(f"value {result.value:.4f}, {errors} of {sent.size} symbols wrong")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

"""Nonnegative matrix factorization. The misfit is convex in each factor, so both keep it."""

import cvxpy as cp
import numpy as np

import scamodel as sca


def declare(data: np.ndarray, rank: int) -> tuple[sca.Problem, tuple[cp.Variable, cp.Variable]]:
    """Approximate `data` by X Y, with X and Y nonnegative."""
    rows, columns = data.shape
    X = cp.Variable((rows, rank), nonneg=True, name="X")
    Y = cp.Variable((rank, columns), nonneg=True, name="Y")
    return sca.Problem(cp.Minimize(cp.sum_squares(X @ Y - data))), (X, Y)


def main() -> None:
    rng = np.random.default_rng(0)
    data = rng.exponential(size=(12, 3)) @ rng.exponential(size=(3, 10)) + 0.1 * rng.random((12, 10))
    problem, _ = declare(data, rank=3)
    result = problem.solve()
    bound = np.sum(np.linalg.svd(data, compute_uv=False)[3:] ** 2)
    print(f"misfit {result.value:.6f}; no matrix of rank 3 is below {bound:.6f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

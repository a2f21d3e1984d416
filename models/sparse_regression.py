"""Sparse regression with the minimax concave penalty, which does not shrink large coefficients.

The penalty is an l1 norm, which is kept, less a Huber function, which is smooth and is linearized.
"""

import cvxpy as cp
import numpy as np

import scamodel as sca


def declare(A: np.ndarray, y: np.ndarray, weight: float, knee: float) -> tuple[sca.Problem, cp.Variable]:
    """A coefficient's penalty rises from zero with slope `weight`, and is flat beyond `knee`."""
    x = cp.Variable(A.shape[1], name="x")
    penalty = cp.norm1(x) - cp.sum(cp.huber(x, knee)) / (2 * knee)
    return sca.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + weight * penalty)), x


def main() -> None:
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(50, 100)) / np.sqrt(50), np.zeros(100)
    truth[[3, 20, 41, 77, 90]] = [2, -1.5, 1, -2, 3]
    problem, x = declare(A, A @ truth + 0.02 * rng.normal(size=50), weight=0.1, knee=0.4)
    result = problem.solve(start={x: 0.0})
    support = np.flatnonzero(np.abs(result[x]) > 1e-5)
    print(f"support {support}, coefficients {result[x][support].round(2)}")
    print(f"value {result.value:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

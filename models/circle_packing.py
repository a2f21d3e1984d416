"""The largest equal circles that fit in a unit square. It has many local optima, so it takes restarts."""

from itertools import combinations

import cvxpy as cp

import scamodel as sca


def declare(circles: int) -> tuple[sca.Problem, tuple[cp.Variable, cp.Variable]]:
    """Returns the problem, the centres and the radius."""
    centres = cp.Variable((circles, 2), name="centres")
    radius = cp.Variable(nonneg=True, name="radius")
    inside = [centres >= radius, centres <= 1 - radius]
    apart = [cp.norm(centres[i] - centres[j]) >= 2 * radius for i, j in combinations(range(circles), 2)]
    return sca.Problem(cp.Maximize(radius), inside + apart), (centres, radius)


def main() -> None:
    problem, (centres, _) = declare(7)
    result = problem.solve(starts=5, seed=0)
    print("centres:", result[centres].round(3).tolist())
    print(f"radius {result.value:.6f}; the starts reached {result.spread.round(4)}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

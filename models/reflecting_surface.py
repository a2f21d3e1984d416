"""A beamformer and the unit-modulus phases of a reflecting surface, chosen together for the best SNR."""

import cvxpy as cp
import numpy as np

import scamodel as sca


def declare(
    direct: np.ndarray, incident: np.ndarray, reflected: np.ndarray, budget: float
) -> tuple[sca.Problem, tuple[cp.Variable, cp.Variable]]:
    """The channels go from antennas to receiver, from antennas to surface, and from surface to receiver."""
    elements, antennas = incident.shape
    w = cp.Variable(antennas, complex=True, name="w")
    phases = cp.Variable(elements, complex=True, name="phases")
    channel = direct + cp.multiply(reflected, phases) @ incident
    snr = cp.square(cp.abs(channel @ w))
    return sca.Problem(cp.Maximize(snr), [cp.sum_squares(w) <= budget, cp.abs(phases) == 1]), (w, phases)


def main() -> None:
    rng = np.random.default_rng(0)
    direct, incident, reflected = (
        rng.normal(size=(*s, 2)) @ [1, 1j] / np.sqrt(2) for s in [(4,), (32, 4), (32,)]
    )
    problem, _ = declare(direct, incident, 0.1 * reflected, budget=1.0)
    result = problem.solve()
    print(f"SNR {result.value:.4f}; without the surface {np.linalg.norm(direct) ** 2:.4f}")
    print(f"{result.iterations} iterations, {result.status}")


if __name__ == "__main__":
    main()

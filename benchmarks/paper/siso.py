"""Numerical example 1: SISO links on 64 carriers, for Figs. 1 and 2."""

from collections.abc import Sequence

import cvxpy as cp

import scamodel as sca
from benchmarks import rivals
from benchmarks.paper.runs import Run, Study, new_study, run_declared, run_rival
from benchmarks.rivals.common import POWER
from scamodel import wireless

CARRIERS, DISTANCE, TOLERANCE, EPSILON = 64, 3, 1e-6, 1e-2
# The paper tunes tau to 50, but tau depends on the unit of power, which it leaves open. Here 0.1 suits.
TAUS = {"SJBR": 0, "Gradient, τ = 0": 0, "Gradient, τ = 50": 50, "Gradient, τ = 0.1": 0.1}
SLOW = ("Gradient, τ = 0", "Gradient, τ = 50")
RIVALS = {"WMMSE": rivals.siso_wmmse, "SCALE": rivals.scale, "SCALE one-step": rivals.scale_one_step}


class Network:
    """The sum-rate problem and its wholly linearized twin, declared once for all draws."""

    def __init__(self, users: int) -> None:
        self.users, self.gains = users, cp.Parameter((users, users, CARRIERS), nonneg=True)
        p = [cp.Variable(CARRIERS, nonneg=True) for _ in range(users)]
        sum_rate = sum(wireless.siso_rates(self.gains, p))
        budgets = [cp.sum(p_i) <= POWER for p_i in p]
        self.partial = sca.Problem(cp.Maximize(sum_rate), budgets)
        self.linear = sca.Problem(cp.Maximize(sca.linearize(sum_rate)), budgets)
        self.uniform = dict.fromkeys(p, POWER / CARRIERS)

    def draw(self, number: int) -> None:
        self.gains.value = wireless.fir_gains(self.users, DISTANCE, seed=[1, self.users, number])

    def run(self, method: str, epsilon: float, cap: int) -> Run:
        problem = self.partial if method == "SJBR" else self.linear
        return run_declared(
            problem, self.uniform, tau=TAUS[method], epsilon=epsilon, tolerance=TOLERANCE, cap=cap
        )


def versus_users(sizes: Sequence[int], draws: int, slow_draws: int, cap: int) -> Study:
    """Fig. 1. The two slow gradient methods run on the first `slow_draws` only. `cap` counts rounds."""
    study = new_study()
    for users in sizes:
        network = Network(users)
        for number in range(draws):
            network.draw(number)
            for method in TAUS:
                if number < slow_draws or method not in SLOW:
                    study[method][users].append(network.run(method, EPSILON, cap))
            gains = network.gains.value
            for method, rival in RIVALS.items():
                study[method][users].append(run_rival(rival, cap, gains, max_iterations=cap))
            study["MDP"][users].append(run_rival(rivals.siso_mdp, cap * users, gains, max_rounds=cap))
    return study


def versus_epsilon(users: int, epsilons: Sequence[float], draws: int, slow_draws: int, cap: int) -> Study:
    """One panel of Fig. 2. Every gradient method is slow at some epsilon, so all take `slow_draws`."""
    study, network = new_study(), Network(users)
    for number in range(draws):
        network.draw(number)
        for method in TAUS if number < slow_draws else ["SJBR"]:
            for epsilon in epsilons:
                study[method][epsilon].append(network.run(method, epsilon, cap))
    return study

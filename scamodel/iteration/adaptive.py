"""The default step: Anderson extrapolation of the point at which the model is linearized.

The responses to an extrapolated point are feasible even when that point is not. They are accepted only
if they improve the objective; otherwise the next round is a plain one with Armijo's rule. Plain rounds
also come at least every `_SPACER` rounds. So the objective never gets worse, and the plain rounds alone
carry the convergence proof.
"""

import numpy as np

from scamodel.iteration.schedules import Round, play
from scamodel.iteration.space import Lanes, Point, Space, between
from scamodel.iteration.steps import Armijo

_MEMORY = 6
_SPACER = 50


class Extrapolation:
    """The state of the default step in one run."""

    def __init__(self, space: Space, schedule: str) -> None:
        self._space, self._schedule, self._armijo = space, schedule, Armijo()
        self._pairs: list[tuple[Point, Point]] = []  # (response, where it was asked for), newest last
        self._depth = np.zeros(space.lanes, dtype=int)  # how many of the newest pairs each lane may use
        self._streak = np.zeros(space.lanes, dtype=int)

    def forget(self, lanes: Lanes) -> None:
        self._depth[lanes] = 0

    def advance(self, point: Point, must_be_plain: Lanes, is_idle: Lanes) -> Round:
        space = self._space
        is_guess = (self._depth > 1) & ~must_be_plain & ~is_idle & (self._streak < _SPACER)
        origin = point
        if is_guess.any():
            origin = self._extrapolated(point, is_guess)
            is_inside = np.isfinite(space.merit(origin))
            if not is_inside[is_guess].all():
                self.forget(is_guess & ~is_inside)
                is_guess &= is_inside
                origin = between(space, point, origin, is_guess.astype(float))
        found = play(self._schedule, space, origin, self._armijo.search, is_guess, is_idle)
        is_rejected = is_guess & ~(
            (space.merit(found.point) < space.merit(point)) & np.isfinite(found.tally.gain)
        )
        if is_rejected.any():
            found.point = between(space, found.point, point, is_rejected.astype(float))
            found.length = np.where(is_rejected, 0, found.length)
        self._pairs = [*self._pairs, (found.target, origin)][-_MEMORY:]
        self._depth = np.where(is_rejected | (found.tally.slack > 0), 0, np.minimum(self._depth + 1, _MEMORY))
        self._streak = np.where(is_guess, self._streak + 1, 0)
        return found

    def _extrapolated(self, point: Point, is_guess: Lanes) -> Point:
        """The mixture of past responses whose weights, summing to one, best cancel the past moves."""
        pairs = self._pairs[-self._depth[is_guess].max() :]
        is_used = np.arange(len(pairs))[::-1] < self._depth[:, None]
        gram = self._space.gram(pairs) * (is_used[:, None] & is_used[:, :, None])
        diagonal = gram.diagonal(axis1=1, axis2=2)
        ridge = np.where(diagonal > 0, 1e-10 * diagonal, 1)
        weights = np.linalg.solve(
            np.nan_to_num(gram + ridge[:, None] * np.eye(len(pairs))), is_used[..., None] * 1.0
        )[..., 0]
        weights = np.where(is_guess[:, None], np.nan_to_num(weights / weights.sum(axis=1, keepdims=True)), 0)
        return self._space.blend(
            [point, *(target for target, _ in pairs)], np.column_stack([~is_guess, weights])
        )

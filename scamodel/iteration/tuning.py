"""How the default proximal weights follow the curvature that the users' models miss."""

import numpy as np

from scamodel.iteration.schedules import Round
from scamodel.iteration.space import Lanes, Space, rounded

_RANGE = 1e-10, 1e14  # bounded, so that the subproblems stay uniformly strongly convex


def retune(space: Space, found: Round, is_searching: bool) -> Lanes:
    """Adjust `space.tuning` after a plain round. Returns the lanes whose responses change noticeably.

    Along the move, the objective fell by less than predicted because of curvature that no model has. The
    right proximal term has that much.
    """
    tally = found.tally
    is_telling = ~found.is_guess & (tally.bend > 0)
    if not is_telling.any():
        return is_telling
    is_telling &= tally.gain > np.where(tally.cvxpy > 0, 1e-8, 1e-13) * tally.scale(space.reference)
    predicted = found.length * tally.gain
    missed = 2 * (predicted - found.decrease) / (found.length**2 * tally.bend)
    is_weak = ((found.length < 1) & is_searching) | (found.decrease < 0.25 * predicted)
    raised, lowered = np.clip(np.nan_to_num(missed, nan=100), 2, 1e3), np.clip(2 * missed, 0.1, 1)
    factor = np.where(is_telling, np.where(is_weak, raised, np.where(missed < 0.3, lowered, 1)), 1)
    tuned = np.clip(space.tuning * rounded(factor, 8), *_RANGE)
    is_changed = tally.bend * np.abs(tuned / space.tuning - 1) > 0.1 * tally.gain
    space.tuning[:] = tuned
    return is_telling & is_changed

"""A second look at an answer that is tiny beside the model's typical sizes.

A loose bound, such as x <= 1e6 on a variable that ends near 1, makes every tolerance too coarse. The run
then goes on from its answer, with sizes taken from that answer.
"""

import copy

import numpy as np

from scamodel.iteration.compiled import Compiled
from scamodel.iteration.units import Units
from scamodel.responses.group import Settings

MOST_ZOOMS = 6
_STEP = 1e-4  # a number at zero has no size, so it only shrinks by this much at a time
_WORTHWHILE = 30  # by how much the objective's unit must fall


def may_be_coarse(compiled: Compiled, settings: Settings, point: np.ndarray) -> bool:
    """A cheap first test. Kept rates measure themselves, whatever the bounds."""
    is_small = np.abs(point) < 0.05 * compiled.units.reach
    return bool((is_small & ~compiled.engine(settings).is_curved).any())


def zoomed(compiled: Compiled, settings: Settings, point: np.ndarray) -> Compiled | None:
    """The model in units that fit `point`, if those are much finer."""
    if not may_be_coarse(compiled, settings, point):
        return None
    layout, units = compiled.layout, compiled.units
    wanted = np.clip(2 * np.abs(point), _STEP * units.reach, units.reach)
    entry = np.maximum.reduceat(wanted, layout.starts)
    is_matrix = np.array([variable.data.kind.hermitian for variable in layout.variables])[layout.owner]
    reach = np.where(is_matrix, entry[layout.owner], wanted)
    norm = units.norm * entry / units.entry[layout.starts]
    rows = compiled.feasibility.magnitudes(entry[layout.owner], compiled.direction)
    finer = copy.copy(compiled)
    finer.set_units(Units(entry[layout.owner], norm, rows, reach))
    return finer if _WORTHWHILE * finer.reference < compiled.reference else None

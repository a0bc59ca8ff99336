"""Each law's time steps: those of the plan, begun afresh at each breakpoint of its drift."""

from typing import NamedTuple, Self

import numpy as np

from pyro_excursions.drifts.features import LOOK_AHEAD, breakpoints
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Plan, ages_of

# Beyond this many breakpoints in a law, each gets fewer steps, since each matters less.
_FEW_BREAKPOINTS = 8
_MOST_RESTART_STEPS = 512
# At a breakpoint the drift is read this share of a step early, on the side that the step lies.
_EARLY = 1e-3


class Ages(NamedTuple):
    """
    Attributes:
        values: [steps + 1, laws or 1], from 0.
        restarts: In that shape, whether an age is a breakpoint.
        steps: For each law, a multiple of 4 steps that passes its horizon.
    """

    values: np.ndarray
    restarts: np.ndarray
    steps: np.ndarray

    def coarser(self, factor: int) -> Self:
        return type(self)(self.values[::factor], self.restarts[::factor], self.steps // factor)

    def steps_and_ratios(self) -> np.ndarray:
        """[steps, 2, laws or 1]: each step, and its ratio to the last; 0 where it begins afresh."""
        table = np.zeros((len(self.values) - 1, 2, self.values.shape[1]))
        table[:, 0] = self.values[1:] - self.values[:-1]
        table[1:, 1] = table[1:, 0] / table[:-1, 0] * ~self.restarts[1:-1]
        return table

    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the drift is read for each age, and the width that the reading stands for."""
        # Looking backwards only, so that a value does not depend on where the table ends.
        widths = np.empty(self.values.shape)
        widths[1:], widths[0] = self.values[1:] - self.values[:-1], self.values[1]
        if not self.restarts.any():
            return self.values, widths
        widths = np.where(self.restarts, _EARLY * widths, widths)
        return self.values - self.restarts * widths, widths


def ages_for(law: Law, plan: Plan, horizons: np.ndarray) -> Ages:
    owners, breaks = breakpoints(law, LOOK_AHEAD * horizons, scan=plan.abrupt)
    if len(owners):
        return _restarted(plan, horizons, owners, breaks)
    steps = plan.steps_to(horizons)
    values = ages_of(plan, int(steps.max()))[:, None]
    return Ages(values, np.zeros(values.shape, bool), steps)


def _restarted(plan: Plan, horizons: np.ndarray, owners: np.ndarray, breaks: np.ndarray) -> Ages:
    """Steps that end on each breakpoint, and then grow from nothing to those of the plan.

    Places are counted in the plan's own steps. After j steps, the place is sqrt(j**2 + r**2) - r
    beyond the breakpoint, so a restart costs about r steps.
    """
    laws, counts = len(horizons), np.bincount(owners, minlength=len(horizons))
    roots = np.sqrt(ages_of(plan, int(plan.steps_to(LOOK_AHEAD * horizons.max()))))
    # One segment from age 0 for each law, and one from each breakpoint.
    firsts = np.cumsum(counts) - counts
    owner, begins = np.insert(owners, firsts, np.arange(laws)), np.insert(breaks, firsts, 0.0)
    last = np.append(np.diff(owner) > 0, True)
    ends = np.where(last, np.maximum(horizons[owner], begins), np.roll(begins, -1))
    low, high = (np.interp(np.sqrt(age), roots, np.arange(len(roots))) for age in (begins, ends))
    least = min(2 * plan.steps_per_fold, _MOST_RESTART_STEPS)
    least = least / np.sqrt(np.maximum(counts / _FEW_BREAKPOINTS, 1))[owner]
    ramp = least * (begins > 0)
    span = np.sqrt((high - low) * (high - low + 2 * ramp))
    sizes = 4 * np.ceil(np.where(last, span + 1.001, np.maximum(span, least)) / 4).astype(np.int64)
    pace = np.where(last, 1, span / sizes)

    steps = np.bincount(owner, sizes).astype(np.int64)
    sizes[last] += steps.max() + 1 - steps
    segment = np.repeat(np.arange(len(sizes)), sizes)
    taken = np.arange(len(segment)) - (np.cumsum(sizes) - sizes)[segment]
    along, ramp = taken * pace[segment], ramp[segment]
    places = low[segment] + along**2 / (np.hypot(along, ramp) + ramp + 1e-300)
    roots = np.sqrt(ages_of(plan, max(int(places.max()) + 1, len(roots))))
    values = np.interp(places, np.arange(len(roots)), roots) ** 2
    restarts = (taken == 0) & (ramp > 0)
    return Ages(values.reshape(laws, -1).T, restarts.reshape(laws, -1).T, steps)

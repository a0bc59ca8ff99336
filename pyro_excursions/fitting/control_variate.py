"""A control variate for a costly posterior, from one finer pass over all the data.

Errors that are small for one interval add up over thousands, and so does the noise of minibatches.
Across a narrow posterior both are nearly linear in the parameters. So the target's own tangent at
the mode is swapped for that of a finer likelihood of the whole recording.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.density import IMPOSSIBLE, Whitening, value_and_gradient

Tangent = tuple[float, Tensor]
# In posterior sds. A larger error is not linear, and its tangent would overshoot.
_FARTHEST_MOVE = 3.0
_MOST_REFINEMENTS = 2


@dataclass(frozen=True)
class Corrected(Target):
    """`fine` and `own` are the finer and this posterior's value and gradient at `mode`."""

    mode: Tensor
    fine: Tangent
    own: Tangent

    def __call__(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        plain = partial(super().__call__, rows=rows)
        own = self.own if rows is None else value_and_gradient(plain, self.mode)
        value = plain(vector)
        if min(own[0], float(value.detach())) <= IMPOSSIBLE:
            return value
        return value + (self.fine[0] - own[0]) + (self.fine[1] - own[1]) @ (vector - self.mode)

    def tilt(self, vector: Tensor) -> float:
        return float((self.fine[1] - self.own[1]) @ (vector - self.mode))


def with_control_variate(
    target: Target, whitening: Whitening, climb: Callable[[Target, Whitening], Tensor]
) -> tuple[Target, Tensor]:
    """The corrected posterior and its mode. `climb` finds a mode from a whitening's centre.

    Where the correction would move the mode too far, the grid is first refined. If that does not
    suffice, the error is left for the audit to report.
    """
    program, mode = target.program, whitening.centre
    for refinements_left in range(_MOST_REFINEMENTS, -1, -1):
        with torch.no_grad():
            finer = target.likelihood.finer(program.at(mode, scoring=False).process)
        fine, own = Target(program, finer).value_and_gradient(mode), target.value_and_gradient(mode)
        if min(fine[0], own[0]) <= IMPOSSIBLE:
            break
        if _move(whitening, own, fine) <= _FARTHEST_MOVE:
            return Corrected(program, target.likelihood, mode, fine, own), mode
        options = [Target(program, one) for one in target.likelihood.refinements()]
        if not (options and refinements_left):
            break
        moves = [_move(whitening, option.value_and_gradient(mode), fine) for option in options]
        target = options[int(np.argmin(moves))]
        mode = climb(target, replace(whitening, centre=mode))
    return target, mode


def _move(whitening: Whitening, own: Tangent, fine: Tangent) -> float:
    """How many posterior sds the mode moves when one tangent replaces the other."""
    return float(whitening.pull_back(fine[1] - own[1]).norm())

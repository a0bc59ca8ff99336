"""A costly posterior made accurate near its mode, by one finer pass over all the data.

Errors that are small for one interval add up over thousands, and so does the noise of minibatches.
Across a narrow posterior both are nearly linear in the parameters. So the target's own tangent at
the mode is swapped for that of a finer likelihood of the whole recording.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.fitting.target import IMPOSSIBLE, Frame, Target

Tangent = tuple[float, Tensor]
# In posterior sds. A larger error is not linear, and its tangent would overshoot.
_FARTHEST_MOVE = 3.0


@dataclass(frozen=True)
class Anchored(Target):
    """`fine` and `own` are the finer and this posterior's value and gradient at `anchor`."""

    anchor: Tensor
    fine: Tangent
    own: Tangent

    def __call__(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        plain = Target(self.program, self.likelihood)
        own = self.own if rows is None else plain.value_and_gradient(self.anchor, rows)
        value = plain(vector, rows)
        if min(own[0], float(value.detach())) <= IMPOSSIBLE:
            return value
        return value + (self.fine[0] - own[0]) + (self.fine[1] - own[1]) @ (vector - self.anchor)

    def tilt(self, vector: Tensor) -> float:
        return float((self.fine[1] - self.own[1]) @ (vector - self.anchor))


def anchored(target: Target, frame: Frame) -> Target:
    """`target` as it is if the correction would move its mode, the frame's centre, too far."""
    mode = frame.centre
    with torch.no_grad():
        finer = target.likelihood.finer(target.program.at(mode, scoring=False).process)
    fine, own = (
        Target(target.program, finer).value_and_gradient(mode),
        target.value_and_gradient(mode),
    )
    move = frame.pull_back(fine[1] - own[1]).norm()
    if min(fine[0], own[0]) <= IMPOSSIBLE or move > _FARTHEST_MOVE:
        return target
    return Anchored(target.program, target.likelihood, mode, fine, own)

"""The weights of a posterior as a Gaussian that moves with a few leading parameters.

Integrating that Gaussian out (Tierney and Kadane 1986) leaves a smooth density in those few. Its
peak can lie several sds from the joint mode, because the weights have more room there.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.infer.density import IMPOSSIBLE, LogDensity, Whitening, value_and_gradient
from pyro_excursions.infer.mode import climb, made_positive, stiffness
from pyro_excursions.infer.ridge import regressed
from pyro_excursions.infer.transport import Pulled, Transport

# In sds: the step of a Hessian's differences, which is too long for a grid's small jumps to matter;
# and how far to each side of the centre Hessians are taken, so that a line suits the whole bulk.
_NUDGE, _SIDE = 0.05, 1.2
# No axis is believed to be over three times as wide as the last Gaussian had it.
_LEAST_PRECISION = 0.1
# The centre moves until the next move would be under an sd. A move goes at most `_REACH` along an
# axis, since the weights' volume is only extrapolated.
_MOST_CENTRES, _SETTLED, _REACH = 3, 1.0, 1.5
_CLIMBS, _FLAT = 20, 0.1
# A point takes Newton steps until it is within this squared distance of the ridge, in sds.
_NEWTON_STEPS, _ON_RIDGE = 4, 2.0


def _values_and_gradients(log_density: LogDensity, vectors: Tensor) -> tuple[Tensor, Tensor]:
    values, slopes = zip(*(value_and_gradient(log_density, one) for one in vectors), strict=True)
    return vectors.new_tensor(values), torch.stack(slopes)


def _root(precision: Tensor) -> Tensor:
    """The lower triangle R with `R.T @ R` equal to `precision`, once that is made positive."""
    values, axes = made_positive(precision, _LEAST_PRECISION)
    return torch.linalg.cholesky((axes * values @ axes.T).flip(0, 1)).flip(0, 1).T


def _whitened_at(log_density: LogDensity, near: Whitening, count: int) -> Whitening:
    """With the weights' own curvature, and with leading columns that run along the ridge.

    The weights' columns are principal axes, the widest first. So the map can tilt each narrow axis
    by all the wide ones, which matters far more than the reverse.
    """
    leading, others = near.factor[:, :count], near.factor[:, count:]
    rows = stiffness(log_density, near.centre, others, _NUDGE)
    inverse = _root(rows @ others).inverse()
    others = others @ inverse
    axes, sds, _ = torch.linalg.svd(others, full_matrices=False)
    along = leading - others @ inverse.T @ rows @ leading
    return Whitening(near.centre, torch.column_stack([along, axes * sds]))


def _root_on_ridge(log_density: LogDensity, start: Tensor, axes: Tensor) -> Tensor:
    """Of the precision at the weights' mode near `start`. Beyond the support, the centre's."""
    moving = Whitening(torch.zeros_like(axes[0]), torch.ones_like(axes[0]))
    top = climb(lambda white: log_density(start + axes @ white), moving, _CLIMBS, _FLAT)
    if top.log_density <= IMPOSSIBLE / 2:
        return moving.factor.diag()
    return _root(stiffness(log_density, start + axes @ top.vector, axes, _NUDGE) @ axes)


def _expanded_at(log_density: LogDensity, near: Whitening, count: int) -> Transport:
    """A map of the weights alone, whose scales and mixing are linear in the leading coordinates."""
    size, zeros = len(near.centre), near.centre.new_zeros
    mixing, scales = zeros(size, size, count + 1), zeros(size, count + 1)
    if count < size:
        near = _whitened_at(log_density, near, count)
        for axis in range(count):
            for side in (-_SIDE, _SIDE):
                start = near.centre + side * near.factor[:, axis]
                root = _root_on_ridge(log_density, start, near.factor[:, count:])
                scales[count:, axis + 1] += root.diag().log() / (2 * side)
                mixing[count:, count:, axis + 1] += (root.T / root.diag()).T.tril(-1) / (2 * side)
    return Transport(near.centre, near.factor, mixing, scales, zeros(size))


def _marginal_peak(log_density: LogDensity, found: Transport) -> Tensor:
    """The mode of the density times the weights' volume."""
    slopes = found.scales.sum(0)[1:]
    tilt = slopes @ found.factor.inverse()[: len(slopes)]
    start = Whitening(found.centre, found.factor)
    return climb(lambda v: log_density(v) - tilt @ v, start, _CLIMBS, _FLAT, _REACH).vector


class EmbeddedLaplace:
    """The marginal density of the first `count` coordinates of `laplace`.

    `conditional` maps the `others`, and each call refines its ridge.
    """

    def __init__(self, log_density: LogDensity, laplace: Whitening, count: int) -> None:
        self.log_density, self.count, self.others = log_density, count, len(laplace.centre) - count
        self.conditional = found = _expanded_at(log_density, laplace, count)
        self._seen: list[tuple[Tensor, Tensor]] = []
        for _ in range(_MOST_CENTRES - 1 if self.others else 0):
            peak = _marginal_peak(log_density, found)
            if found.whitened(peak[None])[0, :count].norm() < _SETTLED:
                break
            self.conditional = found = _expanded_at(
                log_density, Whitening(peak, found.factor), count
            )

    def _at(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Log-densities, and their gradients in y."""
        found = self.conditional
        values, slopes = _values_and_gradients(self.log_density, found.centre + y @ found.factor.T)
        return values, slopes @ found.factor

    def _newton(self, y: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The steps to the ridge, and their squared lengths in sds."""
        matrix, log_scales = self.conditional.parts(y)
        count = self.count
        root = (log_scales.exp()[..., None] * matrix)[:, count:, count:]
        white = torch.linalg.solve_triangular(root.mT, gradients[:, count:, None], upper=True)
        steps = torch.zeros_like(y)
        steps[:, count:] = torch.linalg.solve_triangular(root, white, upper=False)[..., 0]
        return steps, white.square().sum((1, 2))

    def _on_ridge(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Points with their log-densities and gradients. A step that descends is halved."""
        heights, gradients = self._at(y)
        shares = torch.ones_like(heights)
        for _ in range(_NEWTON_STEPS):
            steps, lengths = self._newton(y, gradients)
            if not len(far := (lengths > _ON_RIDGE).nonzero()[:, 0]):
                break
            tried = y[far] + shares[far, None] * steps[far]
            new, slopes = self._at(tried)
            rose = new > heights[far]
            y[far[rose]], heights[far[rose]] = tried[rose], new[rose]
            gradients[far[rose]] = slopes[rose]
            shares[far[~rose]] /= 2
        return y, heights, gradients

    def _refine_ridge(self, leading: Tensor) -> None:
        y = pad(leading, (0, self.others))
        y, heights, gradients = self._on_ridge(y + self.conditional.bend(y))
        if not (possible := heights > IMPOSSIBLE / 2).any():
            return
        steps, lengths = self._newton(y[possible], gradients[possible])
        # The curvature is a guess, so a step errs in proportion to its length.
        self._seen.append((y[possible] + steps, 1 / (lengths + _ON_RIDGE)))
        ends, weights = map(torch.cat, zip(*self._seen, strict=True))
        ridge = regressed(ends[:, : self.count], ends[:, self.count :], weights)
        self.conditional = replace(self.conditional, ridge=ridge)

    def __call__(self, leading: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The log-density at each row and its gradient, from one draw of the weights.

        The third result is what the Gaussian misses of the gradient in its own normal variable.
        """
        if self.others:
            self._refine_ridge(leading)
        noise = torch.from_numpy(rng.normal(size=(len(leading), self.others)))
        pulled = Pulled(self.conditional, self.log_density)
        heights, gradients = _values_and_gradients(pulled, torch.column_stack([leading, noise]))
        own, rest = gradients.tensor_split([self.count], dim=1)
        return heights + noise.square().sum(1) / 2, own, rest + noise

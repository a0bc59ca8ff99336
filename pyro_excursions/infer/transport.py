"""A triangular transport map that makes a bent posterior nearly normal.

Given a few leading parameters, such as a leak and a threshold, the weights of a drift are nearly
Gaussian, but their mean and covariance move with those few. So the map takes off a polynomial in
them, the ridge, and then mixes and scales what is left by amounts that depend on them. A poor map
wastes time, and biases nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.infer.density import IMPOSSIBLE, LogDensity, log_densities_at
from pyro_excursions.infer.ridge import monomials

# One tail may be up to nine times as long as the other, as where only a prior ends it.
_MOST_SLANT = 0.8


@dataclass(frozen=True)
class Transport:
    """With y the coordinates of `centre` and `factor`, and a the leading ones among them, the
    normal variable is `exp(scales @ [1, a]) * (r + (mixing @ [1, a]) @ r + shift)`, where r is y
    less the `ridge`, a polynomial in a. `skews` then shorten one tail and lengthen the other.
    Maps from earlier releases have neither.
    """

    centre: Tensor
    factor: Tensor
    mixing: Tensor
    scales: Tensor
    shift: Tensor
    ridge: Tensor | None = None
    skews: Tensor | None = None

    @property
    def slant(self) -> Tensor:
        """k in `n + k * (sqrt(1 + n**2) - 1)`, whose slope runs from 1 - k to 1 + k."""
        return 0 * self.shift if self.skews is None else _MOST_SLANT * self.skews.tanh()

    def bend(self, y: Tensor) -> Tensor:
        """How far the ridge lies from a straight line. It is 0 along the leading coordinates."""
        count = self.scales.shape[1] - 1
        if self.ridge is None:
            return 0 * y
        return pad(monomials(y[:, :count]) @ self.ridge, (count, 0))

    def parts(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """For points [n, size]: the triangular matrices, and the log-scales."""
        size, _, terms = self.mixing.shape
        leading = pad(y[:, : terms - 1], (1, 0), value=1)
        mixed = (leading @ self.mixing.reshape(-1, terms).T).reshape(-1, size, size)
        return mixed + torch.eye(size), leading @ self.scales.T

    def unskewed(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The normal variable, its log-scales, and its Jacobian without those scales."""
        matrix, log_scales = self.parts(y)
        unscaled = (matrix @ y[..., None])[..., 0] + self.shift
        by_leading = torch.einsum("nj,ijl->nil", y, self.mixing[..., 1:])
        by_leading = by_leading + unscaled[..., None] * self.scales[:, 1:]
        jacobian = matrix + pad(by_leading, (0, y.shape[1] - by_leading.shape[2]))
        return unscaled * log_scales.exp(), log_scales, jacobian

    def whitened(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve(self.factor, (vectors - self.centre).T).T

    def _undone(self, normal: Tensor) -> Tensor:
        # Each pass settles one more leading coordinate, and the last all the others.
        y = torch.zeros_like(normal)
        for _ in range(self.scales.shape[1]):
            matrix, log_scales = self.parts(y)
            right = (normal / log_scales.exp() - self.shift)[..., None]
            y = torch.linalg.solve_triangular(matrix, right, upper=False)[..., 0]
        return y

    def to_normal(self, vectors: Tensor) -> Tensor:
        y = self.whitened(vectors)
        plain = self.unskewed(y - self.bend(y))[0]
        return plain + self.slant * ((1 + plain.square()).sqrt() - 1)

    def from_normal(self, normal: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors, and the log of the volume that a unit about each normal point becomes."""
        k, raised = self.slant, normal + self.slant
        normal = (raised - k * (raised.square() + 1 - k * k).sqrt()) / (1 - k * k)
        stretch = -torch.log1p(k * normal * (1 + normal.square()).rsqrt()).sum(1)
        with torch.no_grad():
            y = self._undone(normal)
        if normal.requires_grad:
            _, log_scales, jacobian = self.unskewed(y)
            # This adds 0, and gives the first derivative by the inverse function theorem.
            nudge = ((normal - normal.detach()) / log_scales.exp())[..., None]
            y = y + torch.linalg.solve_triangular(jacobian, nudge, upper=False)[..., 0]
        slopes = self.scales.sum(0)
        vectors = self.centre + (y + self.bend(y)) @ self.factor.T
        return vectors, stretch - slopes[0] - y[:, : len(slopes) - 1] @ slopes[1:]


@dataclass(frozen=True)
class Pulled:
    """The log-density of a map's normal variable.

    Where the map overflows, its volume could outweigh even an impossible point, and is left out.
    """

    transport: Transport
    log_density: LogDensity

    def __call__(self, normal: Tensor) -> Tensor:
        [vector], [volume] = self.transport.from_normal(normal[None])
        height = self.log_density(vector)
        return height + volume if height > IMPOSSIBLE else height

    def each(self, normals: Tensor) -> np.ndarray:
        vectors, volumes = self.transport.from_normal(normals)
        log_densities = log_densities_at(self.log_density, vectors)
        return np.where(log_densities > IMPOSSIBLE, log_densities + volumes.numpy(), log_densities)

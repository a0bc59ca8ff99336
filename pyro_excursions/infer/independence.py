"""Independence Metropolis steps across a posterior that has a side branch or a second mode.

NUTS passes a narrow neck only rarely. A Gaussian mixture is fitted to the draws of an earlier run,
and corrected by importance sampling. Its proposals are accepted by the Metropolis rule, so a poor
mixture wastes time and biases nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from pyro_excursions.infer.density import LogDensity

_COMPONENTS, _ROUNDS, _POINTS = 16, 12, 1000
# Powers of the posterior: a low one crosses necks while exploring, and the last keeps wide tails.
_EXPLORING, _FINAL = 0.4, 0.8
# This share of the proposals has twice the spread, to reach what the mixture has missed.
_WIDE = 0.2
_TRIES = 4


@dataclass(frozen=True)
class Jumps:
    proposal: MixtureSameFamily

    @torch.no_grad()
    def __call__(self, point: Tensor, log_density: LogDensity) -> Tensor:
        """The chain's point after a few proposals."""
        points = torch.cat([point[None], self.proposal.sample((_TRIES,))])
        log_weights, here = _heights(points, log_density) - self.proposal.log_prob(points), 0
        for there, chance in enumerate(torch.rand(_TRIES).log(), 1):
            if chance < log_weights[there] - log_weights[here]:
                here = there
        return points[here]


@torch.no_grad()
def learn_jumps(draws: Tensor, log_density: LogDensity) -> Jumps:
    """`draws` [draws, size] are in coordinates where the posterior's spread is about 1."""
    proposals = [_mixture(draws, torch.ones_like(draws[:, 0]))]
    points, heights = draws[:0], draws[:0, 0]
    for power in (*[_EXPLORING] * (_ROUNDS - 1), _FINAL):
        new = proposals[-1].sample((_POINTS,))
        points, heights = torch.cat([points, new]), torch.cat([heights, _heights(new, log_density)])
        offered = torch.stack([proposal.log_prob(points) for proposal in proposals]).logsumexp(0)
        # Capped, so that one lucky point cannot take over the mixture.
        weights = (len(points) * (power * heights - offered).softmax(0)).clamp(max=30)
        proposals.append(_mixture(points, weights * weights.sum() / weights.square().sum()))
    return Jumps(proposals[-1])


def _heights(points: Tensor, log_density: LogDensity) -> Tensor:
    return torch.stack([log_density(point) for point in points])


def _mixture(points: Tensor, weights: Tensor) -> MixtureSameFamily:
    """Weighted EM, from centres that are far apart, so that a light branch gets its own."""
    centres = points[torch.multinomial(weights, 1)]
    for _ in range(_COMPONENTS - 1):
        distances = torch.cdist(points, centres).amin(1) + 1e-9
        centres = torch.cat([centres, points[torch.multinomial(weights * distances**2, 1)]])
    owners = torch.eye(_COMPONENTS, dtype=torch.float64)[torch.cdist(points, centres).argmin(1)]
    unit = torch.eye(points.shape[1], dtype=torch.float64)
    for _ in range(25):
        masses = (owners * weights[:, None]).T + 1e-12
        totals = masses.sum(1)
        means = masses @ points / totals[:, None]
        offsets = points - means[:, None]
        # Two points' worth of unit spread keeps a small component from collapsing.
        spreads = ((masses[..., None] * offsets).mT @ offsets + 2 * unit) / (totals + 2)[
            :, None, None
        ]
        owners = (
            MultivariateNormal(means, spreads).log_prob(points[:, None]) + totals.log()
        ).softmax(1)
    shares = totals.sqrt()
    return MixtureSameFamily(
        Categorical(torch.cat([(1 - _WIDE) * shares, _WIDE * shares])),
        MultivariateNormal(means.repeat(2, 1), torch.cat([spreads, 4 * spreads])),
    )

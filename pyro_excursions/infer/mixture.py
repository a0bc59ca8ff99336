"""A Gaussian mixture that follows a density, by adaptive importance sampling.

Each round draws from the latest mixture, weighs all points so far against all mixtures so far
(Cornuet et al. 2012), and fits the next by weighted EM (Cappé et al. 2008).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import softmax

from pyro_excursions.infer.density import LogDensity, Whitening, log_densities_at

# A round has this many points for each parameter, within these limits.
_POINTS, _FEWEST_POINTS, _MOST_POINTS = 60, 200, 600
# A low power of the density crosses the necks between branches, and reaches the ends of ridges. So
# a mixture for that power explores, and then keeps this share of the final one.
_EXPLORING, _TAIL_SHARE = 0.35, 0.3
# A fresh round with this share of effective points ends the learning. Exploring never ends early,
# since a tail that is missed hardly lowers that share.
_LEARNT = 0.5
_FEWEST_FINAL_ROUNDS, _MOST_FINAL_ROUNDS = 2, 6
# This share of the points has this many times the spread, to reach what the mixture has missed.
_WIDE_SHARE, _WIDE = 0.1, 1.6
# While exploring, this share goes this many times as far along each component's longest axis.
_LONG_SHARE, _LONG = 0.2, 3.0
_MOST_COMPONENTS = 16
# Effective points for each number that a component has to learn.
_POINTS_A_NUMBER = 2.0
_EM_STEPS, _POINTS_FOR_EM = 20, 4000
# Annealing from the prior suits only cheap values, and so can afford large rounds.
_FIRST_POWER, _ANNEALING_ROUNDS, _POINTS_IF_ANNEALED = 0.003, 8, 700


@dataclass(frozen=True)
class Mixture:
    """Component k is `centres[k] + factors[k] @ z`, for a standard normal z."""

    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, gaussian: Whitening) -> Self:
        factor = gaussian.factor if gaussian.factor.dim() == 2 else gaussian.factor.diag()
        return cls(np.ones(1), gaussian.centre.numpy()[None], factor.numpy()[None])

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.factors)

    @cached_property
    def _log_peaks(self) -> np.ndarray:
        return np.log(self.shares) - np.linalg.slogdet(self.factors)[1]

    @cached_property
    def defensive(self) -> "Mixture":
        """With a wider and a longer copy of each component. Trajectories would diverge in those."""
        return self.lengthened(_WIDE_SHARE).joined(
            replace(self, factors=_WIDE * self.factors), _WIDE_SHARE
        )

    def lengthened(self, share: float) -> "Mixture":
        """With a copy of each component that reaches farther along its ridge."""
        longest = np.linalg.svd(self.factors)[2][:, :1]
        longer = self.factors + (_LONG - 1) * self.factors @ longest.transpose(0, 2, 1) @ longest
        return self.joined(replace(self, factors=longer), share)

    def evened(self) -> "Mixture":
        """With equal shares, so that the light ends of a ridge get as many points as its middle."""
        return replace(self, shares=np.full_like(self.shares, 1 / len(self.shares)))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture(
            np.r_[(1 - share) * self.shares, share * other.shares],
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.factors, other.factors]),
        )

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """[component, point, axis]"""
        return (points - self.centres[:, None]) @ self._inverses.transpose(0, 2, 1)

    def _log_parts(self, white: np.ndarray) -> np.ndarray:
        return self._log_peaks[:, None] - np.einsum("kpa,kpa->kp", white, white) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that depends on the number of axes alone."""
        parts = self._log_parts(self.whitened(points))
        highest = parts.max(0)
        return highest + np.log(np.exp(parts - highest).sum(0))

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """[component, point]: the chance that each component made each point."""
        return softmax(self._log_parts(self.whitened(points)), 0)

    def log_responsibility(self, component: int, point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        white = self.whitened(point[None])
        logs = self._log_parts(white)[:, 0]
        logs -= np.logaddexp.reduce(logs)
        slopes = -(white @ self._inverses)[:, 0]
        return logs[component], slopes[component] - np.exp(logs) @ slopes

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        white = rng.standard_normal((count, self.centres.shape[1], 1))
        return self.centres[chosen] + (self.factors[chosen] @ white)[..., 0]


class Proposal(NamedTuple):
    """`efficiency` is the effective share of fresh points from the mixture's defensive form.

    A few heavy weights in a tail lower it at once.
    """

    mixture: Mixture
    efficiency: float


@torch.no_grad()
def learn_mixture(
    log_density: LogDensity,
    laplace: Whitening,
    rounds: int,
    rng: np.random.Generator,
    others: Sequence[Whitening] = (),
    prior: Whitening | None = None,
) -> Proposal:
    """In `rounds` of exploring, and a few more to test it. With none, tests `laplace`.

    The exploring begins at `laplace`, and at the Gaussians about any `others` of the modes. With a
    `prior`, it also anneals from that, and so finds branches that bend out of the modes' sight.
    """
    plain, size = Mixture.of(laplace), len(laplace.centre)
    count = int(np.clip(_POINTS * size, _FEWEST_POINTS, _MOST_POINTS)) if rounds else _FEWEST_POINTS
    count = count if prior is None else _POINTS_IF_ANNEALED
    pool = _Pool(np.empty((0, size)), np.empty(0), np.empty(0), ())

    def tested(mixture: Mixture) -> float:
        nonlocal pool
        points = mixture.defensive.sample(count, rng)
        log_densities = log_densities_at(log_density, torch.from_numpy(points))
        pool = pool.adding(points, log_densities, mixture.defensive)
        return _effective(log_densities - mixture.defensive.log_density(points)) / count

    if not rounds:
        return Proposal(plain, tested(plain))
    modes = plain
    for other in others:
        modes = modes.joined(Mixture.of(other), 1 / (len(modes.shares) + 1))
    tested(replace(modes, factors=modes.factors / _EXPLORING**0.5))
    if prior is not None:
        tested(wide := Mixture.of(prior))
        for power in np.geomspace(_FIRST_POWER, _EXPLORING, _ANNEALING_ROUNDS):
            bridge = power * pool.log_densities + (1 - power) * wide.log_density(pool.points)
            tested(replace(pool, log_densities=bridge).fitted(1, plain, rng).evened())
    for _ in range(rounds - 1 if prior is None else rounds // 2):
        tested(pool.fitted(_EXPLORING, plain, rng).evened().lengthened(_LONG_SHARE))
    for done in range(1, _MOST_FINAL_ROUNDS + 1):
        tails = pool.fitted(_EXPLORING, plain, rng).evened()
        mixture = pool.fitted(1, plain, rng).joined(tails, _TAIL_SHARE)
        efficiency = tested(mixture)
        if efficiency > _LEARNT and done >= _FEWEST_FINAL_ROUNDS:
            break
    return Proposal(mixture, efficiency)


def _effective(log_weights: np.ndarray) -> float:
    return 1 / np.square(softmax(log_weights)).sum()


@dataclass(frozen=True)
class _Pool:
    """Points with their log-densities, equally many from each of `sources`.

    `offered` is the log of the sum of the sources' densities at each.
    """

    points: np.ndarray
    log_densities: np.ndarray
    offered: np.ndarray
    sources: tuple[Mixture, ...]

    def adding(self, points: np.ndarray, log_densities: np.ndarray, source: Mixture) -> "_Pool":
        sources, joined = (*self.sources, source), np.concatenate([self.points, points])
        old = np.logaddexp(self.offered, source.log_density(self.points))
        new = np.logaddexp.reduce([one.log_density(points) for one in sources])
        return _Pool(joined, np.r_[self.log_densities, log_densities], np.r_[old, new], sources)

    def fitted(self, power: float, plain: Mixture, rng: np.random.Generator) -> Mixture:
        weights = softmax(power * self.log_densities - self.offered)
        weights = _truncated(weights, 4 * self.points.shape[1])
        kept = weights > 1e-3
        if kept.sum() > _POINTS_FOR_EM:
            # Light points stand in for one another, so that a large pool costs EM no more.
            least = 2 * weights.sum() / _POINTS_FOR_EM
            kept, weights = weights > least * rng.random(len(weights)), np.maximum(weights, least)
        white = plain.whitened(self.points[kept])[0]
        found = weighted_em(white, weights[kept], rng)
        (centre,), (factor,) = plain.centres, plain.factors
        return Mixture(found.shares, centre + found.centres @ factor.T, factor @ found.factors)


def _truncated(weights: np.ndarray, least: int) -> np.ndarray:
    """Capped, so that a lucky point cannot take over, and scaled to sum to their effective size.

    The cap is that of Ionides (2008), lowered until `least` points count.
    """

    def spare(log_cap: float) -> float:
        return _effective(np.minimum(logs, log_cap)) - least

    logs, cap = np.log(weights.clip(1e-300)), -np.log(len(weights)) / 2
    if spare(cap) < 0:
        cap = brentq(spare, logs.min(), cap)
    weights = softmax(np.minimum(logs, cap))
    return weights / np.square(weights).sum()


def weighted_em(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """From centres that are far apart, so that a light branch gets its own."""
    size, chances = points.shape[1], weights / weights.sum()
    numbers = 1 + size + size * (size + 1) / 2
    count = int(np.clip(weights.sum() / (_POINTS_A_NUMBER * numbers), 1, _MOST_COMPONENTS))
    distances = np.empty((0, len(points)))
    for _ in range(count):
        centre = points[rng.choice(len(points), p=chances)]
        distances = np.vstack([distances, np.square(points - centre).sum(1)])
        chances = softmax(np.log(weights * distances.min(0) + 1e-300))
    owners = np.eye(count)[distances.argmin(0)].T
    for _ in range(_EM_STEPS):
        masses = owners * weights + 1e-12
        totals = masses.sum(1)
        centres = masses @ points / totals[:, None]
        offsets = points - centres[:, None]
        scatter = (masses[..., None] * offsets).transpose(0, 2, 1) @ offsets
        # A point's worth of Laplace's spread keeps a small component from collapsing.
        spreads = (scatter + np.eye(size)) / totals[:, None, None].clip(1)
        mixture = Mixture(totals / totals.sum(), centres, np.linalg.cholesky(spreads))
        owners = mixture.responsibilities(points)
    return mixture

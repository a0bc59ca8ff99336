"""Choices under a drift that changes in steps, between straight bounds.

By Girsanov's theorem such a drift only reweights a driftless path, by its state at each step. In
units of the bound, and on the clock of `series`, that path is Brownian between -1 and 1. So its
density decays mode by mode between steps, and at each step is multiplied by an exponential. The
modes are those of a spectral element, whose nodes crowd at the bounds, where a recent step leaves
a thin layer. No time is discretised.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from pyro_excursions.drifts.base import leaves
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.columns import Stages
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.interface import Accuracy, leeway
from pyro_excursions.engines.series import Setting, is_straight, log_exit_density, setting_of

_TRUSTED_ERROR, _MOST_NODES = 0.05, 90


class _Modes(NamedTuple):
    """`values` is [modes, nodes] and `shares` [nodes, modes]. `fluxes` is by bound, lower first."""

    nodes: Tensor
    weights: Tensor
    rates: Tensor
    values: Tensor
    shares: Tensor
    chebyshev: Tensor
    fluxes: Tensor


@cache
def _modes(count: int) -> _Modes:
    """Of Brownian motion that is absorbed at -1 and 1, on the Gauss-Lobatto nodes between."""
    top = legendre.Legendre.basis(count + 1)
    nodes = np.concatenate([[-1.0], np.sort(top.deriv().roots().real), [1.0]])
    heights = top(nodes)
    weights = 2 / ((count + 1) * (count + 2) * heights**2)
    slopes = heights[:, None] / heights / (nodes[:, None] - nodes + np.eye(count + 2))
    slopes -= np.diag(slopes.sum(1))
    stiffness, roots = slopes.T * weights @ slopes / 2, np.sqrt(weights[1:-1, None])
    rates, vectors = np.linalg.eigh(stiffness[1:-1, 1:-1] / roots / roots.T)
    values = vectors / roots
    series = np.linalg.solve(
        chebyshev.chebvander(nodes, count + 1), np.pad(values, ((1, 1), (0, 0)))
    )
    fluxes = -stiffness[[0, -1], 1:-1] @ values
    tables = nodes[1:-1], weights[1:-1], rates, values.T, vectors * roots, series, fluxes
    return _Modes(*(torch.tensor(np.ascontiguousarray(one)) for one in tables))


class _Steps(NamedTuple):
    """[stages, lengths]. A stage that has not begun by then begins at the length, and has no jump.

    The first begins at 0, and jumps from no drift at all.
    """

    onsets: Tensor
    jumps: Tensor
    spans: Tensor
    levels: Tensor
    counts: Tensor


def _steps(law: Law, lengths: Tensor, which: Tensor) -> _Steps:
    parts = [part for part in leaves(law.drift) if isinstance(part, Stages)]
    onsets = torch.cat([part.onsets_in(law.past).expand(-1, law.size) for part in parts])
    onsets = onsets.masked_fill(onsets <= 0, torch.inf).sort(0).values
    onsets = torch.cat([onsets.new_zeros(1, law.size), onsets])
    counts = (onsets[:, which] < lengths).sum(0)
    onsets = onsets[: int(counts.max())]
    levels = law.input_part(onsets.nan_to_num(posinf=0), True)[:, which]
    begun = onsets[:, which] < lengths
    onsets = torch.where(begun, onsets[:, which], lengths)
    jumps = levels.diff(dim=0, prepend=torch.zeros_like(levels[:1])) * begun
    return _Steps(onsets, jumps, onsets.diff(dim=0, append=lengths[None]), levels, counts)


@dataclass(frozen=True)
class StagesEngine(ClosedFormEngine):
    """A response so quick that a driftless path's exponent passes `dash` is lost in the modes' sum.

    Its path is then nearly straight, and the series for its mean drift needs a small correction.
    """

    nodes: int = 40
    dash: float = 8.0
    method = "spectral"
    reason = "A drift that changes in steps is followed from step to step, with no grid in time."

    @staticmethod
    def applies(law: Law) -> bool:
        varying = [part for part in leaves(law.drift) if part.uses & {"x", "age", "time"}]
        return is_straight(law) and {type(part) for part in varying} == {Stages}

    def finer(self) -> Self:
        return replace(self, nodes=self.nodes * 3 // 2, dash=self.dash + 2)

    def tuned(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None, tolerance: float
    ) -> Self:
        """With enough modes for the `tolerance`. A step just after the start needs the most."""
        engine = self
        while engine.nodes < _MOST_NODES:
            own, finer = (
                one.log_density(law, lengths, which, signs) for one in (engine, engine.finer())
            )
            if ((own - finer).abs() <= tolerance * leeway(own, lengths)).all():
                break
            engine = engine.finer()
        return engine

    def _carried(self, steps: _Steps, setting: Setting, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each mode's share of the reweighted density at each length, and their log-factor."""
        modes, (_, bound, origin, _) = _modes(self.nodes), setting
        ages = torch.cat([steps.onsets, lengths[None]])
        left = setting.left_at(ages)
        clock, tilts = ages / (bound**2 * left), -steps.jumps * bound * left[:-1]
        # With the most stages first, those that go on are always a leading block.
        order = steps.counts.argsort(descending=True, stable=True)
        stage, place = (torch.arange(len(tilts))[:, None] < steps.counts[order]).nonzero().T
        sizes, row = stage.bincount().tolist(), order[place]
        waits = clock.diff(dim=0)[stage, row, None]
        decays = (waits * (modes.rates[0] - modes.rates)).clamp(min=-200).exp().split(sizes)
        later = tilts[stage, row, None][len(order) :]
        kicks = (later * modes.nodes - later.detach().abs()).exp().split(sizes[1:])
        angle = (origin / bound).acos().reshape(-1, 1)
        first = (angle * torch.arange(self.nodes + 2)).cos() @ modes.chebyshev
        shares, ended = decays[0] * (first[order] if len(first) > 1 else first), []
        for kick, decay in zip(kicks if len(later) else (), decays[1:], strict=True):
            shares, done = shares.split([len(kick), len(shares) - len(kick)])
            ended.append(done)
            shares = (shares @ modes.values * kick) @ modes.shares * decay
        scale = tilts[1:].detach().abs().sum(0) - modes.rates[0] * clock[-1]
        cost = (steps.levels**2 * steps.spans).sum(0) / 2 + steps.jumps[0] * origin
        return torch.cat([shares, *ended[::-1]])[order.argsort()], scale - cost

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        if signs is None:
            sides = (torch.full_like(lengths, side) for side in (1, -1))
            return torch.logaddexp(*(self.log_density(law, lengths, which, one) for one in sides))
        steps, setting = _steps(law, lengths, which), setting_of(law, which)
        (_, bound, origin, rate), left = setting, setting.left_at(lengths)
        shares, result = self._carried(steps, setting, lengths)
        flux, last = (shares * _modes(self.nodes).fluxes[(signs > 0).long()]).sum(1), bound * left
        result = result + flux.clamp(min=1e-300).log() + steps.jumps.sum(0) * signs * last
        result = result - 2 * bound.log() - 1.5 * left.log()
        if rate is not None:
            result = result + rate * (bound * last - origin**2) / 2
        distance = bound - signs * origin
        dashes = (distance**2 * left > 2 * self.dash * lengths) | (flux <= 0)
        if not dashes.any():
            return result
        # Given its end, the path keeps this much farther from the bound than a straight line.
        rest = distance * (1 - steps.onsets / lengths)
        variance = steps.onsets * rest / distance
        aside = 2 * variance / ((rest**2 + 2 * variance + 1e-300).sqrt() + rest + 1e-150)
        mean = (steps.levels * steps.spans).sum(0) / lengths
        steady = log_exit_density(setting._replace(drift=mean), lengths, signs)
        return torch.where(dashes, steady + signs * (steps.jumps * aside).sum(0), result)

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        steps, setting = _steps(law, lengths, which), setting_of(law, which)
        (_, bound, origin, rate), left = setting, setting.left_at(lengths)
        (shares, result), modes = self._carried(steps, setting, lengths), _modes(self.nodes)
        x = modes.nodes[:, None] * bound * left
        logs = steps.jumps.sum(0) * x + left.log() / 2
        if rate is not None:
            logs = logs + rate * (x**2 / left - origin**2) / 2
        peak = logs.detach().amax(0)
        mass = modes.weights @ ((shares @ modes.values).T * (logs - peak).exp())
        return (result + peak + mass.clamp(min=1e-300).log()).clamp(max=0)

    @torch.no_grad()
    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        own, finer = (one.log_density(law, lengths, which, signs) for one in (self, self.finer()))
        error = (own - finer).abs()
        trusted = error <= _TRUSTED_ERROR * leeway(own, lengths)
        return Accuracy(torch.full_like(error, math.inf), 0 * error, error, trusted)

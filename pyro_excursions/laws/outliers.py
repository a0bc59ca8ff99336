"""Intervals that the diffusion did not make: missed events and extra ones."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import torch

from pyro_excursions.drifts.base import as_parameter, check_positive, draw_parameter
from pyro_excursions.drifts.printing import Row, Tabular, described
from pyro_excursions.errors import InputError
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.intervals import Grouping, Intervals, Parametric
from pyro_excursions.laws.log_logistic import LogLogistic
from pyro_excursions.laws.mixture import Mixture
from pyro_excursions.laws.released import ReleasedOutliers

_LEAST_SHARE, _MOST_SHARE = 1e-300, 1 - 1e-12


class Outliers(Parametric, Tabular, ReleasedOutliers):
    """With this `probability`, a number or a prior, an interval comes from a broad law instead.

    Args:
        probability: The share of such intervals. It is reported as `outlier_probability`.
            In a process with `groups`, it may have a value for each group.
        typical: The median of that law, which is log-logistic.
        spread: Its scale in the logarithm.

    Raises:
        InputError: If `probability` is not between 0 and 1, or the others are not positive.

    Example:
        >>> errors = px.Outliers(dist.Beta(1.0, 30.0), typical=events.mean_interval)
        >>> process = px.ExcursionProcess(px.drifts.Forward(20.0), 0.1, outliers=errors)
    """

    _parameters = {"probability": 0}

    def __init__(self, probability: Any, typical: float, spread: float = 0.4) -> None:
        check_positive("typical and spread", torch.tensor([typical, spread]))
        self.probability: Any = as_parameter("probability", probability)
        if isinstance(probability, int | float) and not 0 < probability < 1:
            raise InputError(
                f"The outliers' probability must be between 0 and 1, not {probability}."
            )
        self.typical, self.spread = float(typical), float(spread)

    def _rows(self) -> Iterator[Row]:
        yield Row("outlier_probability", "Outliers", prior=described(self.probability))

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.probability = draw_parameter("outlier_probability", self.probability)
        return drawn

    def _law(self, signed: bool) -> IntervalLaw:
        return LogLogistic(self.typical, self.spread, signed)

    def _around(
        self, law: IntervalLaw, intervals: Intervals, groups: Grouping | None, signed: bool
    ) -> Mixture:
        share = intervals.values(self.probability, groups).clamp(_LEAST_SHARE, _MOST_SHARE)
        weights = torch.stack([torch.log1p(-share), share.log()], -1).reshape(-1, 2)
        return Mixture([law, self._law(signed)], weights)

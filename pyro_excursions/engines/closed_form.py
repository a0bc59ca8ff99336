"""Laws that need no numerics: a steady push towards the next event is inverse Gaussian."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.special import log_ndtr

from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.basic import Forward
from pyro_excursions.engines.interface import Accuracy


class ClosedFormEngine:
    method = "exact"
    reason = "The intervals are inverse Gaussian."

    @staticmethod
    def applies(law: Law) -> bool:
        """Whether the path covers a fixed distance at a constant drift."""
        if law.uses & {"x", "age", "time"} or law.geometry.bounded:
            return False
        forward = all(
            isinstance(term, Forward) and "leg" not in term.parts[0].uses
            for term in law.drift.terms
        )
        return forward or not law.geometry.returns

    def finer(self) -> Self:
        """A formula has no error, and a grid would only add its own."""
        return self

    def points_in(self, tick: float) -> int:
        return 0

    @staticmethod
    def journey(law: Law, which: Tensor) -> tuple[Tensor, Tensor]:
        """The speed, and the distance to go."""
        speed = law.input_part(law.delta.new_zeros(1), True).expand(law.size)
        distance = law.delta.clamp(1e-20, 1e20) * len(law.geometry.legs)
        return speed[which], distance.expand(law.size)[which]

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        speed, distance = self.journey(law, which)
        miss = (distance - speed * lengths) ** 2 / lengths
        return distance.log() - (math.log(2 * math.pi) + 3 * lengths.log() + miss) / 2

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        speed, distance = self.journey(law, which)
        root = lengths.sqrt()
        behind = log_ndtr((distance - speed * lengths) / root)
        mirrored = 2 * speed * distance + log_ndtr(-(distance + speed * lengths) / root)
        return behind + torch.log(-torch.expm1((mirrored - behind).clamp(max=-1e-16)))

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        zero = torch.zeros_like(lengths)
        return Accuracy(zero + math.inf, zero, zero, zero == 0)

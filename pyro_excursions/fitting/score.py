"""How well a fit predicts some intervals."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Score:
    """The `mean` log posterior-predictive density per interval, in nats, and its standard error."""

    mean: float
    standard_error: float
    pointwise: np.ndarray

    @classmethod
    def of(cls, pointwise: np.ndarray) -> "Score":
        error = pointwise.std(ddof=1) / len(pointwise) ** 0.5 if len(pointwise) > 1 else np.nan
        return cls(float(pointwise.mean()), float(error), pointwise)

    def __repr__(self) -> str:
        return (
            f"Score({self.mean:.4f} ± {self.standard_error:.4f}, {len(self.pointwise)} intervals)"
        )

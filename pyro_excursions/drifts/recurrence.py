"""Whether a path is sure to come back, by the scale function."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError

_DECADES, _PER_DECADE = 12, 50


@dataclass(frozen=True)
class Recurrence:
    """`recurrent` is None where the scale function cannot decide. `reason` says why."""

    recurrent: bool | None
    reason: str


@torch.no_grad()
def check_recurrence(drift: Any, delta: float = 1.0) -> Recurrence:
    """Test whether the path is sure to come back, so that every interval ends.

    The rising path must not escape downwards, nor the falling path upwards. This is judged by the
    scale function of the drift's limit long after the last event.

    Args:
        drift: A `Drift` with numbers for parameters, or a function `drift(x, t)`.
        delta: The height that the path must reach.

    Returns:
        An object whose `recurrent` is True, False, or None if the test cannot tell, and whose
        `reason` says why.

    Raises:
        InputError: If the drift's parameters are priors, or a batch.

    Example:
        >>> px.drifts.check_recurrence(lambda x, t: -x).recurrent
        True
        >>> px.drifts.check_recurrence(px.drifts.Constant(1.0)).reason
        'The path can escape upwards: its scale function is bounded.'
    """
    zero = torch.zeros((), dtype=torch.float64)
    law, _ = Law.flatten(as_drift(drift), zero + delta, Past.alone(zero))
    if law.size > 1:
        raise InputError("check_recurrence takes one drift, not a batch.")
    if law.uses & {"past", "trial"}:
        return Recurrence(None, "The drift depends on the recording; judge by the law's mass.")
    distance = delta * torch.logspace(-3, _DECADES - 3, _DECADES * _PER_DECADE, dtype=torch.float64)
    ages = delta**2 * torch.tensor([1e12, 1.7e12, 3.1e12, 5.3e13], dtype=torch.float64)
    for rising, side, way in ((True, -1, "downwards"), (False, 1, "upwards")):
        values = law(side * distance[:, None], ages[:, None, None], rising)
        outward = side * values.expand(len(ages), len(distance), 1)[..., 0]
        if not outward.allclose(outward[-1], rtol=1e-3, atol=1e-6 / delta):
            return Recurrence(None, "The drift has no limit at great age; judge by the law's mass.")
        if not _scale_diverges(outward[-1], distance):
            return Recurrence(False, f"The path can escape {way}: its scale function is bounded.")
    return Recurrence(True, "The scale function grows without bound on both sides.")


def _scale_diverges(outward: Tensor, distance: Tensor) -> bool:
    # The scale function's gain over a decade is about distance * exp(-2 * the drift's integral).
    far = slice(-_PER_DECADE - 1, None)
    change = (distance[-1] / distance[far][0]).log() - 2 * torch.trapezoid(
        outward[far], distance[far]
    )
    return bool(change > -0.01)

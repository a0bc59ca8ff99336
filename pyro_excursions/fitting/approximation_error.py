"""How far the estimates of SVI or MAP are from those of the exact posterior."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.stats import kurtosis

from pyro_excursions.fitting.datasets import flattened, of_vectors
from pyro_excursions.fitting.plan import rounds_to_compare
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.approximation import compare
from pyro_excursions.infer.arviz_bridge import ess_of_sd
from pyro_excursions.infer.density import Whitening

# An sd is wrong if it is off by a quarter, beyond two standard errors of the short run.
_OFF, _SURE = np.log(1.25), 2.0


@dataclass(frozen=True)
class ApproximationError:
    """
    Attributes:
        pareto_k: The shape of the importance weights' tail.
        pareto_limit: Below this shape the approximation is close. It grows with their number.
        shifts: By parameter, how far a short exact run moves the mean, in its own sds.
        sd_ratios: The approximate sd over the run's. A mode has none.
        wrong_sds: The parameters whose sd is clearly off by a quarter.
        draws, ess: Those of the run, and the least effective size among its sds.
    """

    pareto_k: float | None
    shifts: dict[str, float]
    sd_ratios: dict[str, float]
    wrong_sds: list[str]
    draws: int
    ess: float
    pareto_limit: float | None = None


def measure_error(
    target: Target, gaussian: Whitening, posterior: xr.Dataset, gradients: int, seed: int
) -> ApproximationError:
    rounds = rounds_to_compare(target.facts, gradients)
    shape, limit, vectors = compare(target, gaussian, gradients, seed, rounds)
    run = of_vectors(target.program, vectors, 1)[0]
    approximate, sizes = flattened(posterior), flattened(ess_of_sd(run))
    shifts, ratios, wrong = {}, {}, []
    for name, exact in flattened(run).items():
        if not np.ptp(exact) > 0:
            continue
        shifts[name] = float((exact.mean() - approximate[name].mean()) / exact.std())
        if np.ptp(approximate[name]) > 0:
            ratios[name] = float(approximate[name].std() / exact.std())
            # The error of a log sd. A few draws understate their kurtosis, so 3 is the least.
            excess = max(kurtosis(exact), 0)
            error = np.sqrt((2 + excess) / (4 * min(sizes[name].item(), len(exact))))
            if abs(np.log(ratios[name])) > _OFF + _SURE * error:
                wrong.append(name)
    ess = min((sizes[name].item() for name in shifts), default=0.0)
    pareto_k = shape if np.isfinite(shape) else None
    return ApproximationError(pareto_k, shifts, ratios, wrong, len(vectors), ess, limit)

"""Whether the prior or the data decide a quantity, by raising each to a power.

Kallioinen, Paananen, Bürkner and Vehtari (2023), Detecting and diagnosing prior and likelihood
sensitivity with power-scaling.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.fitting.densities import log_likelihoods, log_priors
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.infer.arviz_bridge import ess_of_mean, power_sensitivity

FEWEST_DRAWS, _FEWEST_TO_WEIGH = 100, 20
# The paper's threshold; and the sensitivity of a normal posterior that is wholly due to one factor.
_THRESHOLD, _WHOLE = 0.05, 0.08
# A smaller sensitivity counts too if it is this share of the other, as when each gives half.
_COMPARABLE = 1 / 3
# For a quantity that is independent of a factor, in units of the standard error of the factor's
# mean logarithm: 98% of sensitivities are below this, in simulations.
_NOISE = 0.55
# The law of the groups' values is part of the model. Only its own parameters have priors to doubt.
_OF_EACH_GROUP = re.compile(r"_offsets$|\|(?!.*_sigma$)")


class PowerScaling:
    """`parameters` is the table of those in the posterior."""

    def __init__(self, fit: Fitted) -> None:
        sites = log_priors(fit).data_vars.items()
        priors = sum(v.to_numpy().ravel() for k, v in sites if not _OF_EACH_GROUP.search(str(k)))
        self.logs = {"prior": priors + np.zeros(fit._size), "likelihood": log_likelihoods(fit)}
        self.parameters = self.table(flattened(fit.posterior), np.arange(fit._size))

    def table(self, columns: Mapping[str, np.ndarray], draws: np.ndarray) -> pd.DataFrame:
        """A row for each of the `columns` that varies. They hold values at these of the `draws`."""
        values = pd.DataFrame(columns).astype(float)
        varies = np.isfinite(values).all() & (values.std() > 1e-12 * abs(values).max())
        table, noise = pd.DataFrame(index=values.columns[varies]), {}
        for name, logs in self.logs.items():
            known = np.isfinite(logs := logs[draws])
            if known.sum() < _FEWEST_TO_WEIGH:
                table[name], noise[f"{name}_noise"] = 0.0, np.inf
                continue
            table[name] = power_sensitivity(values.to_numpy()[known][:, varies], logs[known])
            noise[f"{name}_noise"] = _NOISE * logs[known].std() / ess_of_mean(logs[known]) ** 0.5
        table = table.assign(**noise)
        return table.assign(decided_by=[_verdict(*row) for row in table.to_numpy()])

    @staticmethod
    def too_noisy(table: pd.DataFrame) -> bool:
        """Whether some row could be wholly due to the prior, and not show it."""
        return bool((table["prior"].clip(lower=_WHOLE) < table["prior_noise"]).any())


def _verdict(prior: float, likelihood: float, prior_noise: float, likelihood_noise: float) -> str:
    by_prior = prior > max(min(_THRESHOLD, _COMPARABLE * likelihood), prior_noise)
    by_data = likelihood > max(min(_THRESHOLD, _COMPARABLE * prior), likelihood_noise)
    # No power changes a flat prior, so it shows only in that the data have no effect either.
    if max(likelihood, likelihood_noise) < _THRESHOLD / 2 or (by_prior and not by_data):
        return "prior"
    return "both" if by_prior else "data"

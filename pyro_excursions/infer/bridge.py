"""A density's normalising constant, by bridge sampling (Meng and Wong 1996).

The error is that of Frühwirth-Schnatter (2004).
"""

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import expit

from pyro_excursions.infer.arviz_bridge import ess_of_mean
from pyro_excursions.infer.density import LogDensity, log_densities_at
from pyro_excursions.infer.mixture import Mixture, weighted_em


def log_normaliser(
    log_density: LogDensity, chains: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[float, float]:
    """With its standard error, from draws [chain, draw, axis] and up to 2 `count` new values.

    The first half of each chain shapes a proposal. Using those draws again would bias the result.
    """
    early, late = (half.reshape(-1, chains.shape[2]) for half in np.array_split(chains, 2, 1))
    centre, factor = early.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))
    white = np.linalg.solve(factor, (early - centre).T).T
    # Quarter weights keep the mixture to as few components as correlated draws can support.
    found = weighted_em(white, np.full(len(white), 0.25), rng)
    proposal = Mixture(found.shares, centre + found.centres @ factor.T, factor @ found.factors)
    late = late[:: -(-len(late) // count)]
    constant = len(centre) * np.log(2 * np.pi) / 2
    own, proposed = (
        log_densities_at(log_density, torch.from_numpy(points))
        - proposal.log_density(points)
        + constant
        for points in (late, proposal.sample(len(late), rng))
    )

    def sides(log_constant: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_constant - own), expit(proposed - log_constant)

    # The optimal bridge is where the two sides' means agree.
    reach = np.median(own) + np.array([-1e3, 1e3])
    estimate = brentq(lambda value: np.subtract(*sides(value)).mean(), *reach)
    one, other = sides(estimate)
    variance = (one.var() / ess_of_mean(one) + other.var() / len(other)) / one.mean() ** 2
    return estimate, float(np.sqrt(variance))

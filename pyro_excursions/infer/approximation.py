"""How far a Gaussian approximation is from its density (Yao et al. 2018, and a short exact run)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.infer.arviz_bridge import pareto_limit, pareto_smoothed
from pyro_excursions.infer.density import LogDensity, Whitening, log_densities_at
from pyro_excursions.infer.mixture import Mixture, learn_mixture
from pyro_excursions.infer.nuts import Sampler

# Trajectories of up to 7 steps cross a density that is about twice as wide as the Gaussian.
_TREE_DEPTH = 3
_GRADIENTS_A_DRAW = 7


class Comparison(NamedTuple):
    """The shape of the weights' tail and its limit, and the draws of a short exact run."""

    pareto_k: float
    pareto_limit: float
    vectors: Tensor


def compare(
    log_density: LogDensity, gaussian: Whitening, gradients: int, seed: int, rounds: int = 0
) -> Comparison:
    """At about the cost of this many `gradients`, and half as many values.

    With `rounds`, a mixture is first learnt, so that the run reaches the ends of a bent ridge.
    """
    rng = np.random.default_rng(seed)
    white = torch.from_numpy(rng.standard_normal((gradients // 2, len(gaussian.centre))))
    log_weights = log_densities_at(log_density, gaussian(white)) + white.square().sum(1).numpy() / 2
    shape = pareto_smoothed(log_weights - log_weights.max())[1]
    steps = gradients // _GRADIENTS_A_DRAW
    warmup = max(steps // 5, 10)
    sampler = Sampler(
        log_density, Mixture.of(gaussian), warmup, steps, 0.8, max_tree_depth=_TREE_DEPTH
    )
    if rounds:
        mixture = learn_mixture(log_density, gaussian, rounds, rng).mixture
        sampler = replace(sampler, mixture=mixture, independence_steps=2)
    vectors = torch.from_numpy(sampler.run(seed, lambda _: None).vectors)
    return Comparison(shape, pareto_limit(len(white)), vectors)

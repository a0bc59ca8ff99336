"""Simple laws of independent intervals, for a model to beat."""

import numpy as np
from scipy import optimize, stats

YARDSTICKS = ("poisson", "gamma", "lognormal")


def _law(name: str, free: np.ndarray) -> stats.distributions.rv_frozen:
    """From the logs of the scale and, if the law has one, of the shape."""
    scale, shape = np.exp(free[[0, -1]].clip(-40, 40))
    if name == "poisson":
        return stats.expon(scale=scale)
    if name == "gamma":
        return stats.gamma(shape, scale=scale / shape)
    return stats.lognorm(shape, scale=scale)


def _log_densities(
    law: stats.distributions.rv_frozen, lengths: np.ndarray, tick: float | None
) -> np.ndarray:
    """With a tick, its probability over its width, given that the interval is no tie."""
    if tick is None:
        return law.logpdf(lengths)
    low, high = (lengths - tick / 2).clip(0), lengths + tick / 2
    below = law.cdf(low)
    chance = np.where(below < 0.5, law.cdf(high) - below, law.sf(low) - law.sf(high))
    # Far in a tail the chance underflows, and the density does not.
    with np.errstate(divide="ignore"):
        scores = np.where(chance > 1e-290, np.log(chance.clip(0) / tick), law.logpdf(lengths))
    return scores - law.logsf(tick / 2)


def yardstick_scores(
    name: str, train: np.ndarray, test: np.ndarray, tick: float | None
) -> np.ndarray:
    """The log-density of each `test` interval under the law of greatest likelihood on `train`."""
    unit = train.mean()
    lengths, counts = np.unique(train / unit, return_counts=True)
    step, logs = tick and tick / unit, np.log(train / unit)
    spread = max(logs.std(), 1e-6)
    guesses = {
        "poisson": [0.0],
        "gamma": [0.0, -np.log(max(train.var() / unit**2, 1e-12))],
        "lognormal": [logs.mean(), np.log(spread)],
    }

    def loss(free: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            value = -float(counts @ _log_densities(_law(name, free), lengths, step)) / len(train)
        return value if np.isfinite(value) else np.inf

    start = np.array(guesses[name])
    simplex = start + np.vstack([0 * start, np.diag([min(spread, 1), 1][: len(start)]) / 10])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-10}
    best = optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    return _log_densities(_law(name, best), test / unit, step) - np.log(unit)

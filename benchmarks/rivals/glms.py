"""GLMs on banks of leaks, run to convergence: of one driven cell, and of coupled place cells."""

import numpy as np
import pandas as pd
from scipy import signal, special

_RIDGES = (0.1, 1.0, 10.0, 100.0)


def leaks(series, times):
    """`series` [bins, ...] through a leak of each time constant, in bins, along a new last axis."""
    keeps = np.exp(-1 / np.asarray(times))
    return np.stack([signal.lfilter([1], [1, -keep], series, axis=0) for keep in keeps], -1)


def earlier(series):
    """What was known before each bin."""
    return np.concatenate([0 * series[:1], series[:-1]])


def log_chances(eta, y, binary):
    """Bernoulli, or Poisson without its factorial."""
    return y * eta - (np.logaddexp(0, eta) if binary else np.exp(eta.clip(max=30)))


def newton(X, y, ridge, binary, start=None):
    """The weights of greatest penalised likelihood. The first column is the intercept's."""
    ridge = np.append(1e-2, np.broadcast_to(ridge, X.shape[1] - 1))
    w = np.append(np.log((y.sum() + 1) / len(y)), 0 * ridge[1:]) if start is None else start

    def height(w):
        return log_chances(X @ w, y, binary).sum() - ridge @ w**2 / 2

    for _ in range(100):
        mean = special.expit(X @ w) if binary else np.exp(X @ w)
        slope, scaled = (y - mean) @ X - ridge * w, X * np.sqrt(mean * (1 - binary * mean))[:, None]
        step, before = np.linalg.solve(scaled.T @ scaled + np.diag(ridge), slope), height(w)
        if slope @ step < 1e-3:
            break
        while height(w + step) < before:
            step /= 2
        w = w + step
    return w


def _cosines(series, span, count):
    """`series` through raised cosines that are narrow at short lags, and end at `span` bins."""
    places = np.log1p(4 * np.arange(int(span) + 1) / span) / np.log(5) * count
    bumps = 1 + np.cos(np.pi * (places[:, None] - np.arange(count)).clip(-1, 1))
    return signal.oaconvolve(series[:, None], bumps, axes=0)[: len(series)]


def _features(d):
    """Sets of features by name, for every bin that is scored; and its spikes."""
    stimulus, typical = pd.read_csv(d.stimulus), d.x[: d.n].mean() / d.tick
    values = stimulus.value if stimulus.value.min() <= 0 else np.log(stimulus.value)
    clock = np.arange(0, stimulus.time.iloc[-1] + 2 * d.tick, d.tick)
    drive, spans = (
        np.interp(clock, stimulus.time, values - values.mean()),
        np.geomspace(0.5, 2 * typical, 12),
    )
    seen, lagged, trials = leaks(drive, spans), _cosines(drive, 2 * typical, 10), []
    for _, trial in d.table.groupby("trial", sort=False):
        ticks = np.rint(trial.time.to_numpy() / d.tick).astype(int)
        spikes, k = np.bincount(ticks, minlength=len(drive)), np.arange(ticks[0] + 1, ticks[-1] + 1)
        last = ticks[np.searchsorted(ticks, k) - 1]
        ages, before = (k - last)[:, None], earlier(spikes)
        trials.append(
            {
                "history": np.c_[
                    leaks(before, np.geomspace(typical / 40, 10 * typical, 9))[k], np.log(ages)
                ],
                "leaks": seen[k],
                "cosines": lagged[k],
                "adaptation": leaks(before, typical * np.array([30, 100]))[k],
                # What each spike takes from the leaks, as a reset of the voltage would.
                "reset": seen[last, 1::2] * np.exp(-ages / spans[1::2]),
                "y": spikes[k],
            }
        )
    sets = {name: np.concatenate([one[name] for one in trials]) for name in trials[0]}
    return sets, sets.pop("y")


def glm_leaks(d, names=("history", "leaks")):
    """A Bernoulli GLM on these sets of features, called as the others are.

    Its ridge is chosen on the last fifth of the training intervals.
    """
    sets, y = _features(d)
    X, first = np.hstack([sets[name] for name in names]), np.r_[0, np.flatnonzero(y) + 1]
    most, end = first[4 * d.n // 5], first[d.n]
    X = np.c_[np.ones(len(X)), (X - X[:end].mean(0)) / X[:end].std(0)]

    def validated(ridge):
        w = newton(X[:most], y[:most], ridge, True)
        return log_chances(X[most:end] @ w, y[most:end], True).sum()

    w = newton(X[:end], y[:end], max(10.0 ** np.arange(-4, 1), key=validated), True)
    return np.add.reduceat(log_chances(X @ w, y, True), first[:-1])


def _bumps(values, count):
    places = (values - values.min()) / np.ptp(values) * (count - 1)
    return np.exp(-((places[:, None] - np.arange(count)) ** 2) / 2)


def coupled_glm(spikes, position, cut, end, width):
    """For each test bin, the log-likelihood of all cells above that of constant rates.

    It is a Poisson GLM of the position along the track, each cell's own past and the others'. One
    ridge for all the couplings is chosen on the last fifth of the training time.
    """
    edges, cells = np.arange(0, end + width / 2, width), np.unique(spikes.mark)
    counts = np.stack([np.histogram(spikes.time[spikes.mark == k], edges)[0] for k in cells], 1)
    place = _bumps(np.interp(edges[:-1] + width / 2, position.time, position.x), 16)
    heard = np.log1p(leaks(earlier(counts), [0.1 / width]))[..., 0]
    n = round(cut / width)
    most = 4 * n // 5

    def design(cell):
        own = np.log1p(leaks(earlier(counts[:, cell]), np.geomspace(0.004, 4, 6) / width))
        return np.c_[np.ones(len(own)), place, own, np.delete(heard, cell, 1)], counts[:, cell]

    def ridge(coupling):
        return np.r_[np.ones(place.shape[1] + 6), np.full(len(cells) - 1, coupling)]

    validated, found = np.zeros(len(_RIDGES)), []
    for X, y in map(design, range(len(cells))):
        w = None
        for index, coupling in reversed([*enumerate(_RIDGES)]):
            w = newton(X[:most], y[:most], ridge(coupling), False, w)
            validated[index] += log_chances(X[most:n] @ w, y[most:n], False).sum()
        found.append(w)
    gains = np.zeros(len(counts) - n)
    for (X, y), start in zip(map(design, range(len(cells))), found, strict=True):
        w = newton(X[:n], y[:n], ridge(_RIDGES[validated.argmax()]), False, start)
        constant = np.log(np.array((y[:n].sum() + 0.5) / n))
        gains += log_chances(X[n:] @ w, y[n:], False) - log_chances(constant, y[n:], False)
    return gains

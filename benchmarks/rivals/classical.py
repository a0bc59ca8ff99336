"""The standard models of earthquakes, trades and heartbeats.

Each takes a `Split`, and returns the log-probability of every interval's tick given its past.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize, signal, special, stats


def binned(law, edges):
    """The probability of each interval's bin, given that the interval is no tie."""
    below, above = law.cdf(edges[:2]), law.sf(edges)
    mass = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
    return np.maximum(mass, 1e-300) / np.maximum(above[2], 1e-100)


def maximise(objective, *starts):
    fits = [optimize.minimize(lambda p: -objective(p), s, method="L-BFGS-B") for s in starts]
    return min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf)).x


def lags(values, order):
    return sliding_window_view(np.r_[np.full(order, values[0]), values[:-1]], order)[:, ::-1]


def from_compensator(total):
    """Log-probability of a bin, from the integrated intensity at the three `edges`."""
    return total[2] - total[0] + np.log(-np.expm1(total[0] - total[1]) + 1e-300)


def poisson(d):
    return from_compensator(d.edges / (d.x[: d.n].mean() - d.tick / 2))


def etas(d, marks=False):
    """Ogata 1988: mu + the sum of K exp(alpha M) (1 + lag / c) ** -p over all past events."""
    unit = d.x[: d.n].mean()
    t, edges = np.r_[0, d.x.cumsum()[:-1]] / unit, d.edges / unit
    mark = d.mark if marks else np.zeros_like(t)

    def logp(p, pairs):
        (i, j), (mu, k, c) = pairs, np.exp(p[:3].clip(-25, 10))
        size, lag, q = (k * np.exp(p[4] * mark))[j], t[i] - t[j], -p[3]
        parts = [size * (1 + (lag + e[i]) / c) ** q * c / q for e in edges]
        gained = np.stack([np.bincount(i, part - parts[2]) for part in parts])
        return from_compensator(gained + mu * edges[:, : gained.shape[1]])

    pairs = np.tril_indices(d.n)
    fit = optimize.minimize(
        lambda p: -logp(p, pairs).mean(), [-1, 0, -3, 0.1, 0.3], method="L-BFGS-B",
        bounds=[(-12, 3), (-12, 9), (-14, 5), (-0.9, 6), (-1, 4)], options={"eps": 1e-5},
    )  # fmt: skip
    return logp(fit.x, np.tril_indices(len(t)))


def hawkes(d):
    """A sum of exponential kernels on a fixed ladder of time scales, whose ratio AIC picks."""
    mean, fits = d.x[: d.n].mean(), []
    for ratio in (3, 10, 30):
        scales = np.exp(np.arange(np.log(d.x[: d.n].min()), np.log(100 * mean), np.log(ratio)))
        decays = np.exp(-d.x[:-1, None] / scales)
        state = np.array([*itertools.accumulate(decays, lambda s, f: 1 + s * f, initial=scales**0)])
        basis = np.dstack([d.edges / mean, -state * np.expm1(-d.edges[..., None] / scales)])
        start = np.full(basis.shape[2], basis.shape[2] ** -0.5)
        w = maximise(lambda w, b=basis: from_compensator(b[:, : d.n] @ w**2).sum(), start) ** 2
        logp = from_compensator(basis @ w)
        fits.append((logp[: d.n].sum() - (w > 1e-4).sum(), logp))
    return max(fits, key=lambda fit: fit[0])[1]


def hdig(d, local=False):
    """Barbieri et al. 2005: an inverse Gaussian whose mean is linear in the last intervals.

    Local fits weight the last 300 beats by exp(-age / memory). The field first corrects ectopic
    and missed beats; here those beyond 30% of the running median are left out, and 1% of the
    forecast is a broad share for them.
    """
    median = np.median(lags(d.x, 9), axis=1)
    normal = np.abs(d.x / median - 1) < 0.3
    clean, fits = np.where(normal, d.x, median), []
    broad = binned(stats.fisk(3, scale=median), d.edges)
    for order, memory in itertools.product((2, 4, 8, 12), (25, 50, 100, 200) if local else (0,)):
        design = np.c_[np.ones_like(clean), lags(clean, order)]
        if local:
            rows = lags(np.arange(len(clean)), 300)
            weights = np.exp(-np.arange(300) / memory) * normal[rows]
        else:
            rows, weights = np.arange(d.n)[None], normal[None, : d.n]
        X, y = design[rows], clean[rows]
        mu = y
        for _ in range(2):  # Fisher scoring
            weighted = (X * (weights / mu**3)[..., None]).swapaxes(1, 2)
            beta = np.linalg.solve(weighted @ X + 1e-8 * np.eye(order + 1), weighted @ y[..., None])
            mu = (X @ beta)[..., 0].clip(0.1)
        shape = weights.sum(1) / ((weights * (y - mu) ** 2 / (mu**2 * y)).sum(1) + 1e-9)
        mean = (design * beta[..., 0]).sum(1).clip(0.1)
        core = np.nan_to_num(binned(stats.invgauss(mean / shape, scale=shape), d.edges))
        logp = np.log(0.99 * core + 0.01 * broad)
        fits.append((logp[300 : d.n].sum() - (0 if local else order), logp))
    return max(fits, key=lambda fit: fit[0])[1]


def ar_garch_t(d):
    """AR(p)-GARCH(1,1) with Student-t noise on log-intervals, p by AIC. Inputs are clipped."""
    centre, spread = np.median(np.log(d.x[: d.n])), stats.iqr(np.log(d.x[: d.n]))
    y, fits = (np.log(d.x) - centre) / spread, []
    for order in (1, 2, 4, 8, 12):
        X = np.c_[np.ones_like(y), lags(y.clip(-4, 4), order)]
        start = np.linalg.lstsq(X[: d.n], y[: d.n].clip(-4, 4))[0]
        typical = np.median(np.abs(y - X @ start)[: d.n]) * 1.5

        def law(p, X=X, typical=typical):
            mean, (floor, gain, df), keep = X @ p[4:], np.exp(p[:3]), special.expit(p[3])
            shocks = np.minimum(((y - mean) / typical) ** 2, 25)
            variance = signal.lfilter([0, 1], [1, -keep], gain * shocks, zi=[1.0])[0] + floor
            return df, mean, typical * np.sqrt(variance)

        def train(p, law=law):
            df, mean, sd = law(p)
            z, sd = ((y - mean) / sd)[: d.n], sd[: d.n]
            constant = -special.betaln(0.5, df / 2) - np.log(df) / 2
            return (constant - (df + 1) / 2 * np.log1p(z**2 / df) - np.log(sd)).mean()

        p = maximise(train, np.r_[-1, -3, 1.5, 1.5, start])
        logp = np.log(binned(stats.t(*law(p)), (np.log(d.edges) - centre) / spread))
        fits.append((logp[: d.n].sum() - order, logp))
    return max(fits, key=lambda fit: fit[0])[1]


def hmm(d, states):
    """Gamma intervals whose law follows a hidden Markov chain; the best of four starts."""
    edges, back = np.unique(d.edges, axis=1, return_inverse=True)

    def logp(p, count):
        mean, shape = np.exp(p[: 2 * states].clip(-20, 12).reshape(2, states))
        move = special.softmax(p[2 * states :].reshape(states, states), axis=1)
        emit = binned(stats.gamma(shape, scale=mean / shape), edges[..., None])[back[:count]]
        product, step = move * emit[:, None], 1
        while step < count:  # The forward filter, as a scan by doubling
            product[step:] = product[:-step] @ product[step:]
            product, step = product / product.sum((1, 2), keepdims=True), 2 * step
        filtered = np.vstack([np.ones(states), product.sum(1)[:-1]])
        return np.log((filtered @ move * emit).sum(1) / filtered.sum(1))

    rng, x = np.random.default_rng(0), d.x[: d.n]
    guess = np.r_[
        np.quantile(x, (np.arange(states) + 0.5) / states),
        [states * x.mean() ** 2 / x.var()] * states,
    ]
    starts = [np.r_[np.log(guess), rng.normal(size=states**2)] for _ in range(4)]

    def penalised(p):
        # A weak prior keeps every transition possible.
        return (logp(p, d.n).sum() - (p[2 * states :] ** 2).sum() / 18) / d.n

    return logp(maximise(penalised, *starts), len(d.x))


def side(d):
    """A trade's side: logistic in the last three, and in the last one times the log-interval."""
    signs, waited = np.where(d.table.mark == "buy", 1, -1), np.log(d.x / d.x[: d.n].mean())
    past = lags(signs, 3)[1:]
    X = np.c_[np.ones_like(waited), past, waited, past[:, 0] * waited] * signs[1:, None]
    return special.log_expit(
        X @ maximise(lambda w: special.log_expit(X[: d.n] @ w).sum(), np.zeros(6))
    )

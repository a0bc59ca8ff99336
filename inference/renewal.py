"""The paper's four renewal laws, each learned from 200 intervals.

The distance is Kolmogorov's, between the true law and the posterior-predictive one.

    python inference/renewal.py [--quick] [--workers N]
"""

import numpy as np
import pyro.distributions as dist
import torch
from common import keep, parser_for, run_options, stop_if_failed
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import pyro_excursions as px
from pyro_excursions import builtin

LAWS = {
    "exponential": stats.expon(),
    "gamma": stats.gamma(9),
    "lognormal": stats.lognorm(1),
    "weibull": stats.weibull_min(1.5),
}
PAPER = {"exponential": 0.41, "gamma": 0.11, "lognormal": 0.32, "weibull": 0.11}
LEVELS = np.linspace(0.002, 0.998, 250)


def mixture_cdf(lengths, at):
    """A mixture of one to three log-normals by maximum likelihood, chosen by BIC."""
    logs, fits = np.log(lengths), []

    def parts(flat):
        shares, means, log_sds = flat.reshape(3, -1)
        return special.softmax(shares), stats.norm(means, np.exp(log_sds) + 0.1 * logs.std())

    def loss(flat):
        shares, normals = parts(flat)
        return -np.log(normals.pdf(logs[:, None]) @ shares + 1e-300).sum()

    for count in (1, 2, 3):
        means = np.quantile(logs, (np.arange(count) + 0.5) / count)
        found = optimize.minimize(loss, np.concatenate([0 * means, means, 0 * means - 1]))
        fits.append((2 * found.fun + (3 * count - 1) * np.log(len(logs)), found.x))
    shares, normals = parts(min(fits, key=lambda fit: fit[0])[1])
    return normals.cdf(np.log(at)[:, None]) @ shares


def with_outliers(events):
    """The `history` model, with a small share of intervals from a broad law.

    A diffusion all but rules out very short intervals, so without this the shortest few of an
    exponential or Weibull sample bend the whole fit.
    """
    process = builtin.history(events)
    outliers = px.Outliers(dist.Beta(1.0, 20.0), events.mean_interval, spread=1.0)
    return px.ExcursionProcess(process.drift, process.delta, outliers=outliers)


def cdf_of(process, at):
    survival = px.ExcursionLength(process.drift, process.delta, method="grid").log_survival(at)
    if process.outliers is not None:
        survival = process.outliers.mix(survival, process.outliers.log_survival(at))
    return -survival.expm1().numpy()


def job(seed, law, model, steps):
    lengths, at = LAWS[law].rvs(200, random_state=seed), LAWS[law].ppf(LEVELS)
    if model == "mixture":
        cdf = mixture_cdf(lengths, at)
    else:
        times = np.append(0, lengths.cumsum())
        model = with_outliers if model == "history+outliers" else model
        fit = px.fit(
            times, model, sampler="svi", method="grid", steps=steps, checks=False, progress=False
        )
        cdf = np.mean([cdf_of(p, torch.tensor(at)) for p in fit.processes(min(steps, 100))], 0)
    return {"distance": abs(cdf - LEVELS).max(), "cdf": cdf.tolist()}


def plot(runs):
    figure = Figure(figsize=(11, 10), layout="constrained")
    axes = figure.subplots(runs.model.nunique(), runs.law.nunique(), squeeze=False)
    for ax, ((model, law), rows) in zip(axes.flat, runs.groupby(["model", "law"]), strict=True):
        at, shown = LAWS[law].ppf(LEVELS), LEVELS < 0.98
        for cdf in rows.cdf:
            ax.plot(
                at[shown],
                np.interp(LEVELS[shown], cdf, at, right=np.nan),
                "C0",
                alpha=0.5,
                linewidth=1,
            )
        ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=1)
        ax.set_title(f"{law}, {model}")
    figure.supxlabel("true quantile")
    figure.supylabel("fitted quantile")
    return figure


def main():
    options = parser_for(__doc__).parse_args()
    grid = {
        "law": list(LAWS),
        "model": ["history", "history+outliers", "neural", "mixture"],
        "steps": [4000],
    }
    if options.quick:
        grid |= {"law": ["gamma"], "steps": [10]}
    runs = px.studies.run(
        job,
        grid,
        runs=1 if options.quick else 10,
        paired=["model"],
        **run_options(options, "renewal"),
    )
    stop_if_failed(runs)
    table = (
        runs.groupby(["law", "model"])
        .agg(
            runs=("distance", "count"),
            median=("distance", "median"),
            worst=("distance", "max"),
            runs_with_warnings=("warnings", "count"),
        )
        .reset_index()
    )
    table["paper"] = table.law.map(PAPER)
    print(table.round(3).to_string(index=False))
    keep(options, "renewal", table, plot(runs))


if __name__ == "__main__":
    main()

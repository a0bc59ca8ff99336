"""A study's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from pyro_excursions.errors import InputError
from pyro_excursions.plots.canvas import InlineFigure
from pyro_excursions.studies.ranks import band, cumulative_counts, ranks_inside_band

_MOST_ROWS = 24
_TITLES = {
    "bias": "Bias",
    "squared_error": "Mean squared error",
    "width": "Width of the 90% interval",
    "coverage": "Coverage of the 90% interval",
}
# Names come from the user, so neither mathtext nor TeX may read them.
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def _canvas(rows: int, columns: int, width: float) -> tuple[Figure, np.ndarray]:
    if rows > _MOST_ROWS:
        raise InputError(f"The figure would have {rows} rows: name fewer parameters.")
    figure = InlineFigure(figsize=(width, 2.2 * rows + 0.8), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _described(cell: Mapping[str, Any]) -> list[str]:
    return [f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in cell.items()]


def accuracy_figure(
    parameters: Sequence[str], lines: Sequence[tuple[dict[str, Any], pd.DataFrame]]
) -> Figure:
    """`lines` has each truth, with its rows of the summary."""
    summary = pd.concat([rows for _, rows in lines])
    measures = [name for name in _TITLES if summary[name].notna().any()]
    figure, axes = _canvas(len(parameters), len(measures), 3.0 * len(measures))
    sizes, handles = np.unique(summary["size"]), {}
    span = max(np.ptp(np.log(sizes)), 1.0)
    for panels, parameter in zip(axes, parameters, strict=True):
        panels[0].set_ylabel(parameter, fontsize="large", **_AS_TEXT)
        for panel, measure in zip(panels, measures, strict=True):
            for place, (_, rows) in enumerate(lines):
                own = rows[rows["parameter"] == parameter].sort_values("size")
                # A small shift keeps the bars of different truths apart.
                shift = np.exp(0.08 * span * ((place + 0.5) / len(lines) - 0.5))
                handles[place] = panel.errorbar(
                    own["size"] * shift,
                    own[measure],
                    _bars(own, measure),
                    color=f"C{place % 10}",
                    marker="os^Dv"[(place + place // 10) % 5],
                    markersize=4,
                    elinewidth=1,
                )
            _scale(panel, measure, sizes, span)
    for top, bottom, measure in zip(axes[0], axes[-1], measures, strict=True):
        top.set_title(_TITLES[measure], fontsize="medium")
        bottom.set_xlabel("Size")
    labels = [", ".join(_described(cell)) or "All runs" for cell, _ in lines]
    legend = figure.legend(
        list(handles.values()),
        [" "] * len(labels),
        loc="outside lower center",
        ncols=min(len(labels), max(28 * len(measures) // (max(map(len, labels)) + 8), 1)),
        title="Bars: one standard error over the runs",
        frameon=False,
    )
    # Set afterwards, since a legend hides labels that begin with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **_AS_TEXT)
    return figure


def _bars(rows: pd.DataFrame, measure: str) -> np.ndarray:
    value, error = rows[measure].to_numpy(), rows[f"{measure}_se"].to_numpy()
    if measure != "coverage":
        return error
    # Wilson's interval, which does not vanish when every run is covered.
    runs = rows["runs"].to_numpy()
    centre = (runs * value + 0.5) / (runs + 1)
    half = np.sqrt(runs * value * (1 - value) + 0.25) / (runs + 1)
    return np.array([value - centre + half, centre + half - value]).clip(0)


def _scale(panel: Axes, measure: str, sizes: np.ndarray, span: float) -> None:
    panel.set_xscale("log")
    panel.set_xlim(sizes[0] / np.exp(0.1 * span), sizes[-1] * np.exp(0.1 * span))
    ticks = sizes[:: -(-len(sizes) // 5)]
    panel.set_xticks(ticks, [f"{size:g}" for size in ticks])
    panel.set_xticks([], minor=True)
    if measure in ("bias", "coverage"):
        panel.axhline(0.9 if measure == "coverage" else 0, color="0.5", linestyle=":", zorder=0)
    if measure != "bias":
        panel.set_ylim(0, 1.03 if measure == "coverage" else 1.03 * panel.get_ylim()[1])


def rank_figure(panels: Sequence[tuple[dict[str, Any], pd.Series, int]], level: float) -> Figure:
    """`panels` has, for each row, its labels, its ranks and the number of draws behind them."""
    figure, axes = _canvas(len(panels), 2, 9.0)
    for (left, right), (labels, ranks, draws) in zip(axes, panels, strict=True):
        _histogram(left, ranks, draws, level)
        _ecdf(right, ranks, draws, level)
        cell = {name: value for name, value in labels.items() if name != "parameter"}
        title = f"{labels['parameter']} ({', '.join(_described(cell))})"
        left.set_title(title, loc="left", fontsize="medium", **_AS_TEXT)
    axes[-1, 0].set_xlabel(f"Rank of the truth (grey: {100 * level:g}% range of each bar)")
    axes[-1, 1].set_xlabel("Rank, as a share of the draws")
    return figure


def _histogram(panel: Axes, ranks: pd.Series, draws: int, level: float) -> None:
    bins = min(20 if len(ranks) >= 200 else 10 if len(ranks) >= 50 else 5, draws + 1)
    edges = np.linspace(0, draws + 1, bins + 1).round()
    low, high = stats.binom.interval(level, len(ranks), np.diff(edges) / (draws + 1))
    panel.stairs(high, edges, baseline=low, fill=True, color="0.88")
    counts = np.histogram(ranks, edges)[0]
    panel.bar(edges[:-1], counts, np.diff(edges), align="edge", alpha=0.7, edgecolor="white")
    panel.set(ylabel="Runs", xlim=(0, draws + 1))
    panel.locator_params(axis="y", integer=True)


def _ecdf(panel: Axes, ranks: pd.Series, draws: int, level: float) -> None:
    shares, count = np.arange(draws + 2) / (draws + 1), len(ranks)
    lower, upper, found = (
        np.append(0, counts) / count - shares
        for counts in (*band(count, draws, level), cumulative_counts(ranks, draws))
    )
    inside = ranks_inside_band(ranks, draws, level)
    panel.fill_between(shares, lower, upper, color="0.88", linewidth=0)
    panel.axhline(0, color="0.5", linestyle=":")
    panel.plot(shares, found, color="C0" if inside else "C3")
    verdict = f"{'Inside' if inside else 'Outside'} the simultaneous {100 * level:g}% band"
    panel.set_title(verdict, loc="left", fontsize="medium")
    panel.set(ylabel="ECDF less uniform", xlim=(0, 1))

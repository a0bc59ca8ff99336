"""A fit as rows of a table, set against the truth."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError

if TYPE_CHECKING:
    from pyro_excursions.fitting import Fit

RANK_DRAWS = 99
SCORE_COLUMNS = (
    *("parameter", "mean", "sd", "q05", "q50", "q95", "width"),
    *("truth", "error", "squared_error", "covered", "rank", "rank_draws"),
    *("r_hat", "ess", "divergences", "intervals", "heldout_log_density"),
)


def score_fit(fit: "Fit", truth: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Set a fit's estimates beside the true values, as rows of a study's table.

    Args:
        fit: A finished fit.
        truth: The true values, by the parameters' names.

    Returns:
        A row for each scalar parameter, with its error if `truth` has its name. `rank` counts the
        draws below the truth, among `rank_draws` that are spread over the chains.

    Raises:
        InputError: If no true value is named as a parameter, or one has the wrong shape.

    Example:
        >>> table = px.studies.score_fit(fit, {"delta": 0.03}).set_index("parameter")
        >>> bool(table.loc["delta", "covered"])
        True
    """
    from pyro_excursions.fitting.datasets import flattened, spread_out

    draws = pd.DataFrame(flattened(fit.posterior))
    table, sampled = fit.summary(), fit.sampler != "map"
    table["q50"] = draws.median() if sampled else np.nan
    table["width"] = table["q95"] - table["q05"]
    if truth is not None:
        true = table["truth"] = _true_values(fit, truth).reindex(table.index)
        table["error"] = table["mean"] - true
        table["squared_error"] = table["error"] ** 2
        thinned = draws.iloc[spread_out(len(draws), min(RANK_DRAWS, len(draws)))]
        against_draws = {
            "covered": true.between(table["q05"], table["q95"]),
            "rank": thinned.lt(true).sum(),
            "rank_draws": pd.Series(len(thinned), table.index),
        }
        for name, column in against_draws.items():
            table[name] = column.astype(float).where(true.notna() & sampled)
    transitions = fit._groups.get("sample_stats")
    table["divergences"] = np.nan if transitions is None else int(transitions["diverging"].sum())
    table["intervals"] = fit.events.intervals.size
    if (heldout := fit.heldout_score) is not None:
        table["heldout_log_density"] = heldout.mean
    table = table.rename_axis("parameter").reset_index()
    return table[[name for name in SCORE_COLUMNS if name in table]]


def _true_values(fit: "Fit", truth: Mapping[str, Any]) -> pd.Series:
    import xarray as xr

    from pyro_excursions.fitting.datasets import flattened

    fitted, known = fit.posterior.isel(chain=0, draw=0, drop=True), {}
    for name in truth.keys() & fitted.keys():
        value, shape = np.asarray(truth[name], dtype=float), fitted[name].shape
        if value.shape not in ((), shape):
            raise InputError(f"The true {name} has the shape {value.shape}, and the fit's {shape}.")
        known[name] = fitted[name].dims, np.broadcast_to(value, shape)
    if not known:
        raise InputError(
            f"No true value is named as a parameter: the truth has {list(truth)}, and the fit has "
            f"{list(fitted)}."
        )
    return pd.Series({name: one.item() for name, one in flattened(xr.Dataset(known)).items()})

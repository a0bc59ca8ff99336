"""ArviZ's diagnostics, alike in its versions 0.x and 1.x."""

import math
import warnings
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr


@cache
def arviz() -> ModuleType:
    with warnings.catch_warnings():
        # On import, 0.23 announces the changes in 1.0.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _is_old() -> bool:
    return arviz().__version__.startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    tree = xr.DataTree.from_dict(dict(groups))
    return arviz().from_datatree(tree) if _is_old() else tree


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised smoothed log-weights, and the shape of their tail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if _is_old():
            smoothed, shape = arviz().psislw(log_weights.copy())
        else:
            from arviz_stats.base import array_stats

            # This version takes log-likelihoods, whose negatives are LOO's log-weights.
            smoothed, shape = array_stats.psislw(-log_weights)
    return np.asarray(smoothed), float(shape)


def pareto_limit(draws: float) -> float:
    """The highest shape at which so many weights can be believed (Vehtari et al. 2024)."""
    return min(1 - 1 / math.log10(draws), 0.7)


def divergences(stats: xr.Dataset) -> tuple[int, int]:
    """How many trajectories diverged, and how many there were."""
    made = int((stats["n_steps"] > 0).sum()) if "n_steps" in stats else stats["diverging"].size
    return int(stats["diverging"].sum()), made


def convergence(posterior: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """R-hat and bulk ESS. A single chain is judged by its two halves."""
    if posterior.sizes["chain"] == 1:
        half = posterior.sizes["draw"] // 2
        bare = posterior.drop_vars(["chain", "draw"])
        halves = bare.isel(draw=slice(half)), bare.isel(draw=slice(half, 2 * half))
        posterior = xr.concat(halves, "chain").assign_coords(chain=[0, 1], draw=np.arange(half))
    with warnings.catch_warnings():
        # A constant has no R-hat, and NumPy says so.
        warnings.simplefilter("ignore", RuntimeWarning)
        return arviz().rhat(posterior), arviz().ess(posterior, method="bulk")


def worst_convergence(posterior: xr.Dataset) -> tuple[float, float]:
    """The highest R-hat, and the least ESS in the bulk or the tails. Constants have neither."""
    r_hat, bulk = convergence(posterior)
    with warnings.catch_warnings(action="ignore"):
        tails = arviz().ess(posterior, method="tail")
    sizes = (float(one.min()) for each in (bulk, tails) for one in each.values())
    highest = np.nanmax([1.0, *(float(one.max()) for one in r_hat.values())])
    return float(highest), float(np.nanmin([np.inf, *sizes]))


def ess_of_sd(draws: xr.Dataset) -> xr.Dataset:
    """The effective sample size for each variable's spread."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return arviz().ess(draws, method="sd")


def ess_of_mean(values: np.ndarray) -> float:
    """Of one sequence of draws."""
    return float(arviz().ess(values[None], method="mean")) if np.ptp(values) else len(values)


def power_sensitivity(values: np.ndarray, log_factor: np.ndarray) -> np.ndarray:
    """How far each column of `values` moves as a factor of the posterior is raised to a power."""
    if not (values.size and np.ptp(log_factor)):
        return np.zeros(values.shape[1])
    dims = "chain", "draw"
    posterior = xr.Dataset({"values": ((*dims, "column"), values[None])})
    factor = xr.Dataset({"factor": (dims, log_factor[None])})
    data = inference_data({"posterior": posterior, "log_prior": factor})
    with warnings.catch_warnings(action="ignore"):
        found = arviz().psens(data) if _is_old() else arviz().psense(data)
    return found["values"].to_numpy()

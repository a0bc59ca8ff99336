"""The size of recording at which a parameter is known well enough."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

_RESAMPLES = 400
# Margins fall as size ** -0.5 once the data outweigh the prior. Much slower, they may never arrive.
_SLOWEST_RATE = -0.15


def size_for(rows: pd.DataFrame, within: float, relative: bool) -> dict[str, Any]:
    """The answer for one parameter at one truth, with a 90% bootstrap range over the runs."""
    scale = rows["truth"].abs() if relative else 1.0
    scaled = pd.DataFrame({"error": rows["error"] / scale, "half": rows["width"] / scale / 2})
    by_size = {size: part.to_numpy() for size, part in scaled.groupby(rows["size"])}
    sizes, rng = np.array(list(by_size), dtype=float), np.random.default_rng(0)
    margins = np.array([_margin(runs) for runs in by_size.values()])
    resampled = np.transpose(
        [_margin(rng.choice(runs, (_RESAMPLES, len(runs)))) for runs in by_size.values()]
    )
    size, basis = _crossing(sizes, margins, within)
    others = [_crossing(sizes, one, within)[0] for one in resampled]
    low, high = np.quantile(others, [0.05, 0.95], method="nearest")
    if min(map(len, by_size.values())) < 2:
        low = high = np.nan
    return {"size": size, "low": low, "high": high, "basis": basis, "last_margin": margins[-1]}


def _margin(runs: np.ndarray) -> np.ndarray:
    """The larger of what the intervals claim and what the errors show, both at 90%."""
    shown = stats.norm.ppf(0.95) * np.sqrt((runs[..., 0] ** 2).mean(-1))
    return np.fmax(shown, runs[..., 1].mean(-1))


def _crossing(sizes: np.ndarray, margins: np.ndarray, within: float) -> tuple[float, str]:
    too_wide = np.flatnonzero(margins > within)
    if not too_wide.size:
        return sizes[0], "smallest size suffices"
    last, x, y = too_wide[-1], np.log(sizes), np.log(margins.clip(1e-300))
    if last + 1 < len(sizes):
        crossing = np.interp(np.log(within), y[[last + 1, last]], x[[last + 1, last]])
        return np.exp(crossing), "interpolated"
    if len(sizes) > 1 and np.polyfit(x[-3:], y[-3:], 1)[0] > _SLOWEST_RATE:
        return np.inf, "not shrinking"
    return sizes[-1] * (margins[-1] / within) ** 2, "extrapolated"

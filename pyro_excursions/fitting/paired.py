"""The error of a mean over intervals that follow one another."""

import numpy as np

# Beyond this the plug-in bandwidth would take in most of the series.
_MOST_CORRELATION = 0.97


def serial_standard_error(series: np.ndarray) -> float:
    """The standard error of the mean, allowing for serial correlation (Newey and West 1987).

    The bandwidth is Andrews's (1991) for an AR(1), or the cube root of the length if that is more,
    since a weak correlation can last long. The result is never below the error for independent
    terms, so that chance cannot make a difference look surer.
    """
    size, centred = len(series), series - series.mean()
    if size < 2 or not np.isfinite(centred).all():
        return float("nan")
    if not (variance := float(centred @ centred)):
        return 0.0
    r = min(max(centred[1:] @ centred[:-1] / variance, 0), _MOST_CORRELATION)
    width = max(1.1447 * (2 * r / (1 - r * r)) ** (2 / 3), 1) * size ** (1 / 3)
    lags = range(1, min(int(width), size - 1) + 1)
    serial = sum((1 - lag / (width + 1)) * (centred[lag:] @ centred[:-lag]) for lag in lags)
    return float(np.sqrt((variance + 2 * max(serial, 0)) / (size * (size - 1))))

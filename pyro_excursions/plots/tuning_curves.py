"""The fitted functions of inputs and of time."""

from matplotlib.figure import Figure

from pyro_excursions import checks
from pyro_excursions.fitting import Fit
from pyro_excursions.plots.canvas import FAINT, band, finish, in_unit, panels, plain

_MOST_PANELS = 8


def tuning(fit: Fit, *, draws: int = 100) -> Figure:
    """Plot each tuning curve and trend with its 90% band. One of two inputs is a map of its mean.

    Args:
        fit, draws: As for `checks.tuning`.

    Returns:
        The figure, with a panel for each of the first eight.

    Raises:
        NotApplicable: If the model has no such part.

    Example:
        >>> trend = px.drifts.Trend(dist.Normal(torch.full((4,), 4.6), 1.0), (0.0, 1.0))
        >>> model = px.ModulatedProcess(px.drifts.Forward(2.0), 1.0, px.drifts.Exp(trend))
        >>> small = px.fit(events, model, sampler="map", checks=False, progress=False)
        >>> figure = px.plots.tuning(small)
    """
    found = list(checks.tuning(fit, draws=draws).items())[:_MOST_PANELS]
    axes = panels(len(found), height=max(3.0, 1.7 * len(found)))[:, 0]
    for ax, (name, curve) in zip(axes, found, strict=True):
        first, *others = map(str, curve.dims[1:])
        label = in_unit("time", fit.events) if first == "time" else plain(first)
        if others:
            mean = curve.mean(["draw", *others[1:]])
            image = ax.pcolormesh(mean[first], mean[others[0]], mean.T, cmap="viridis")
            ax.figure.colorbar(image, ax=ax).set_label(plain(name), parse_math=False)
            figure = finish(ax, label, plain(others[0]))
        else:
            ax.axhline(0, color=FAINT, linewidth=0.8)
            band(ax, curve[first], curve)
            figure = finish(ax, label, plain(name) if first == "time" else "effect")
    return figure

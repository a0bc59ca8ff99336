"""What the data decide, and what the prior does."""

import pandas as pd
import xarray as xr

from pyro_excursions.checks.quantities import usual_effects
from pyro_excursions.checks.subject import NotApplicable, fit_of
from pyro_excursions.errors import warn
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened
from pyro_excursions.processes.offers import Cells


def sensitivity(fit: Fit, effects: xr.Dataset | None = None) -> pd.DataFrame:
    """How far each parameter and effect moves as the prior or the likelihood is raised to a power.

    Args:
        fit: A fit by NUTS. After SVI the answer is only as good as that approximation.
        effects: What `checks.effects` returned for this fit. By default it is called.

    Returns:
        A row for each quantity that varies. `prior` and `likelihood` are ArviZ's sensitivities, of
        which 0.05 is large. `prior_noise` and `likelihood_noise` are what so few draws would give
        by chance. `decided_by` is "data", "prior" or "both".

    Raises:
        NotApplicable: If the fit is of the mode or the prior alone, or has under 100 draws.

    Example:
        >>> model = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(3.0, 1.0)), 0.1)
        >>> found = px.fit(events, model, processes=1, checks=False, progress=False)
        >>> px.checks.sensitivity(found).loc["rate", "decided_by"]
        'data'
    """
    if (scaling := fit_of(fit)._power_scaling) is None:
        raise NotApplicable("Sensitivity needs at least 100 draws from the posterior.")
    table = scaling.parameters
    if effects is None and (fit._central.scores_intervals or isinstance(fit._central, Cells)):
        effects = usual_effects(fit)
    if effects:
        own = scaling.table(flattened(effects), effects["draw"].to_numpy())
        table = pd.concat(
            [table, own.rename(lambda name: name + " (effect)" * (name in table.index))]
        )
    if scaling.too_noisy(table):
        warn("Too few draws to tell what decides some rows: see prior_noise, and add draws.")
    return table.copy()

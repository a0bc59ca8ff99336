"""The attentional drift-diffusion model: an item counts for less while the eyes are on the other.

    pyro-excursions fit trials.csv --out result --model models/attention.py

The drift is `kappa * (value1 - eta * value2)` while item 1 is looked at, and
`kappa * (eta * value1 - value2)` while item 2 is. Item 1 is the upper bound's response, and the
bounds close at a steady rate. Besides `rt`, `response`, `value1` and `value2`, a row has `item_1`
and `onset_1` for its first fixation, `item_2` and `onset_2` for its second, and so on.
`with_fixations` makes those columns. The onsets count from when the evidence begins to gather.
"""

import pyro
import pyro.distributions as dist

import pyro_excursions as px
from pyro_excursions import drifts


def with_fixations(trials, fixations):
    """One table from two that share a column `trial`. The second has `onset` and `item`."""
    fixations = fixations.sort_values(["trial", "onset"])
    numbered = fixations.assign(number=fixations.groupby("trial").cumcount() + 1)
    wide = numbered.pivot(index="trial", columns="number", values=["onset", "item"])
    wide.columns = [f"{name}_{number}" for name, number in wide.columns]
    return trials.join(wide, on="trial")


def model(events):
    kappa = pyro.sample("kappa", dist.LogNormal(-0.5, 1.0))
    eta = pyro.sample("eta", dist.Beta(2.0, 2.0))
    # The item is 1 or 2, so each value's weight is a straight line in it.
    turned = drifts.Stages("item", "onset", kappa * (eta - 1))
    first = drifts.Product(drifts.Column("value1"), turned + kappa * (2 - eta))
    second = drifts.Product(drifts.Column("value2"), turned + kappa * (1 - 2 * eta))
    bound = drifts.LinearBound(dist.LogNormal(0.5, 0.5), dist.Normal(0.2, 0.3))
    upper, lower = sorted(set(events.mark_names) - {"none"}, key=float, reverse=True)
    # Recorded people need a delay and lapses too: give delay= a prior, and outliers=px.Lapses(...).
    return px.ChoiceProcess(first + second, bound, dist.Beta(5.0, 5.0), marks=(upper, lower))

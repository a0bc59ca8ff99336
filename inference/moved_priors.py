"""What `checks.sensitivity` says decides each quantity of `history`, against real refits.

The shipped grasshopper is fitted, and then again with one prior at a time moved up by one of its
standard deviations. A quantity that the data decide should move by a small share of its own sd.
Shifts are read from ranks, since `w` has a long tail. Refitting under the same priors shows chance.

    python inference/moved_priors.py [--quick]
"""

import pandas as pd
import pyro.distributions as dist
import torch
from common import keep, parser_for
from pyro.poutine.messenger import Messenger
from scipy import stats

import pyro_excursions as px
from pyro_excursions.builtin.neurons import history

# The built-in model samples these on standard scales, so that it suits any unit of time.
MOVES = {
    "nothing": ("_log_rate", 0.0),
    "theta": ("_log_rate", 1.0),
    **{
        name: ("_shape", torch.eye(4)[at].double())
        for at, name in enumerate(["bias", "delta", "w", "eta"])
    },
}
EFFECTS = ["rate", "cv", "recovery_time"]


class Moved(Messenger):
    def __init__(self, site, step):
        self.site, self.step = site, step

    def _pyro_sample(self, message):
        if message["name"] == self.site:
            prior = message["fn"]
            normal = getattr(prior, "base_dist", prior)
            moved = dist.Normal(normal.loc + self.step * normal.scale, normal.scale)
            message["fn"] = moved.to_event(prior.event_dim)


def draws_of(fit):
    effects = px.checks.effects(fit, draws=fit.posterior["w"].size, changes=False)
    found = {name: one.to_numpy().ravel() for name, one in fit.posterior.items()}
    return {name: pd.Series(one) for name, one in found.items()} | {
        name: effects[name].to_series() for name in EFFECTS
    }


def shift(moved, usual):
    """For two normals of one sd, the difference of their means in that sd."""
    above = stats.mannwhitneyu(moved, usual).statistic / len(moved) / len(usual)
    return 2**0.5 * stats.norm.ppf(above)


def main():
    options = parser_for(__doc__).parse_args()
    events = px.datasets.grasshopper()
    settings = {"method": "grid", "checks": False, "progress": False}
    settings |= {"chains": 1, "draws": 100, "warmup": 10} if options.quick else {"draws": 1500}
    fit = px.fit(events, "history", **settings)
    usual = draws_of(fit)
    table = px.checks.sensitivity(fit).loc[list(usual), ["prior", "likelihood", "decided_by"]]
    for name in list(MOVES)[-1 if options.quick else 0 :]:

        def model(events, move=MOVES[name]):
            with Moved(*move):
                return history(events)

        moved = draws_of(px.fit(events, model, seed=1, **settings))
        table[f"moving_{name}"] = [shift(moved[key], one) for key, one in usual.items()]
    print(table.round(2).to_string())
    keep(options, "moved_priors", table.rename_axis("quantity").reset_index())


if __name__ == "__main__":
    main()

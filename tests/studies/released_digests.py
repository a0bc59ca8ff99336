"""What a study's folder records of the library's own objects.

With commit 360509b installed, `python -m tests.studies.released_digests` wrote the digests in
tests/data/studies/digests.json.
"""

import inspect
import json

import numpy as np
import pyro.distributions as dist

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.studies.fingerprint import fingerprint


def things():
    signal = px.Signal([0.0, 9.0], [1.0, 2.0])
    events = px.Events([px.Trial(np.arange(9.0), stimulus=signal, inputs={"light": signal})])
    leak, prior = drifts.OrnsteinUhlenbeck(2.0), dist.LogNormal(0.0, 1.0)
    parts = drifts.History(prior, 1.0) + drifts.Pulses(1.0, 1.0) + drifts.StimulusFilter([1.0], 1.0)
    plain = px.ExcursionProcess(leak + parts, prior, geometry="passage")
    options = {"groups": px.Groups(events), "outliers": px.Outliers(0.1, 1.0)}
    found = {
        "events": events,
        "plain": plain,
        "function": px.ExcursionProcess(drifts.Custom(np.tanh), prior),
        "modulated": px.ModulatedProcess(leak, prior, 2.0, **options),
        "regimes": px.RegimeProcess([plain, plain]),
        "population": px.Population({"a": plain, "b": plain}),
        "quotes": px.BidAskProcess(leak, prior),
        "signs": px.SignChangeProcess(leak, 0.1),
    }
    for module in (px, px.checks, px.plots, px.studies, px.datasets):
        members = ((name, getattr(module, name)) for name in dir(module) if name[0] != "_")
        functions = {f"{module.__name__}.{k}": v for k, v in members if inspect.isfunction(v)}
        found |= {k: v for k, v in functions.items() if v.__module__.startswith(px.__name__)}
    return found


if __name__ == "__main__":
    print(json.dumps({name: fingerprint(one) for name, one in things().items()}, indent=0))

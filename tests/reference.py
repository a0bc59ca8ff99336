"""The reference laws of tests/data, as drifts and tensors."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch

from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import geometry_named
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.laws.base import tick_edges
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.solvers import Solvers

DATA = Path(__file__).parent / "data"
DRIFTS = {
    "ou": lambda x, t: -x,
    "ou_high": lambda x, t: -x,
    "ou_shifted": lambda x, t: 0.8 - x,
    "tanh": lambda x, t: -torch.tanh(x),
    "cubic": lambda x, t: -(x**3),
    "history": lambda x, t: -x + 2 * torch.exp(-t / 2),
    "forced": lambda x, t: -x + 1.5 * torch.sin(3 * t),
    "receptor": lambda x, t: 3.4 - 9.7 * x + 16 * torch.exp(-t / 0.13),
    "regular": lambda x, t: -1 - 4 * x + 14 * torch.exp(-t / 0.4),
    "mitral": lambda x, t: 1 - 9.5 * x + 58 * torch.exp(-t / 0.175),
    "near_poisson": lambda x, t: -7.2 - 51 * x,
    "kick35": lambda x, t: 1.2 - x + 35 * torch.exp(-t / 0.9),
    "kick100": lambda x, t: 1 - x + 100 * torch.exp(-t / 1.05),
}


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def make_law(drift, delta, start=0.0, geometry="cycle"):
    return Law.flatten(
        as_drift(drift), tensor(delta), Past.alone(tensor(start)), geometry_named(geometry)
    )[0]


@dataclass
class Case:
    name: str
    regime: str
    delta: float
    start: float
    lengths: torch.Tensor
    log_density: torch.Tensor
    log_survival: torch.Tensor

    @property
    def drift(self):
        return DRIFTS[self.name]

    @property
    def law(self):
        return make_law(self.drift, self.delta, self.start)


def _cases(file):
    return {
        name: Case(
            name,
            rows.regime.iloc[0],
            float(rows.delta.iloc[0]),
            float(rows.start.iloc[0]),
            *(tensor(rows[key].tolist()) for key in ("length", "log_density", "log_survival")),
        )
        for name, rows in pd.read_csv(DATA / file).groupby("case", sort=False)
    }


CASES = _cases("interval_laws.csv")
# As strong as in the posterior of a real neuron.
KICKS = _cases("strong_kicks.csv")
SIGNED = pd.read_csv(DATA / "signed_laws.csv")


def log_tick_probability(engine, law, lengths, which, tick, signs):
    diffusion = Diffusion(law, torch.arange(law.size), Solvers(engine))
    return diffusion.log_between(*tick_edges(lengths, tick), which, signs)

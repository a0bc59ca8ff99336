"""The grid, with its gradient, against PyDDM's value alone.

PyDDM solves the falling leg of the same drift: from delta to 0, over the same horizon. That is one
layer where the grid solves two. It gets the cheapest solver and steps, of those tried, that are
within 0.01 nats at that leg's quantiles from 0.1% to 99.9%.
"""

import itertools
import logging

import numpy as np
import pyddm
import torch

import pyro_excursions as px
from benchmarks.timing import Row, best_seconds
from tests.reference import CASES, tensor

LEVELS = [0.001, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999]
BOUND, DELTA = 2.5, 0.5
KERNEL = {"ou": 0.0, "history": 2.0}


class Leak(pyddm.Drift):
    name, required_parameters = "leak", ["w"]

    def get_drift(self, x, **_):
        return -(x + BOUND)


class LeakAndKernel(pyddm.Drift):
    name, required_parameters = "leak and kernel", ["w"]

    def get_drift(self, x, t, **_):
        return -(x + BOUND) + self.w * np.exp(-t / 2)


def _solver(w: float, horizon: float, dx: float, dt: float, method: str):
    model = pyddm.Model(
        (LeakAndKernel if w else Leak)(w=w),
        pyddm.NoiseConstant(noise=1),
        pyddm.BoundConstant(B=BOUND),
        pyddm.ICPoint(x0=DELTA - BOUND),
        pyddm.OverlayNone(),
        dx=dx,
        dt=dt,
        T_dur=horizon,
    )
    return model, getattr(model, method)


def _pyddm_seconds(w: float, horizon: float) -> tuple[float, str]:
    # The falling leg, turned over, is a first passage from 0 to delta.
    leg = px.ExcursionLength(
        lambda x, t: DELTA - x - w * torch.exp(-t / 2),
        DELTA,
        method="grid",
        geometry="passage",
        tolerance=0.001,
    )
    ages = torch.logspace(-2.5, np.log10(horizon), 2000, dtype=torch.float64)
    at = np.interp(LEVELS, leg.cdf(ages), ages)
    truth = leg.log_prob(tensor(at)).numpy()
    best = (np.inf, "none was accurate enough")
    for method, dx in itertools.product(
        ("solve_numerical_c", "solve_numerical_cn"), (0.01, 0.005, 0.0025)
    ):
        for dt in 0.002 / 2.0 ** np.arange(9):
            model, solve = _solver(w, float(at[1]) * 1.2, dx, dt, method)
            # The early quantiles need the finest steps, so a short solve rules most settings out.
            early = np.interp(at[:2], model.t_domain(), solve().pdf("error"))
            if not (early > 0).all() or abs(np.log(early) - truth[:2]).max() > 0.01:
                continue
            if best_seconds(solve, 1) * horizon / model.T_dur < 2 * best[0]:
                model, solve = _solver(w, horizon, dx, dt, method)
                found = np.interp(at, model.t_domain(), solve().pdf("error"))
                if abs(np.log(found) - truth).max() <= 0.01:
                    best = min(best, (best_seconds(solve, 1), f"{method}, dx {dx}, dt {dt:.2g}"))
            break
    return best


def rows() -> list[Row]:
    logging.getLogger("pyddm").setLevel(logging.ERROR)
    found = []
    for name, w in KERNEL.items():
        case = CASES[name]

        def work(case=case, w=w) -> None:
            drift = px.drifts.OrnsteinUhlenbeck(tensor(1.0).requires_grad_())
            drift += px.drifts.History(w, 2.0) if w else 0.0
            values = px.ExcursionLength(drift, DELTA, method="grid").log_prob(case.lengths)
            values.sum().backward()
            if (values - case.log_density).abs().max() > 0.01:
                raise RuntimeError("The grid missed its accuracy.")

        seconds, how = _pyddm_seconds(w, float(case.lengths[-1]))
        found.append(
            (
                f"Grid, `{name}`, with its tuning",
                f"PyDDM ({how})",
                seconds / best_seconds(work, 10),
                "5 times faster",
            )
        )
    return found

"""PyDDM's and HSSM's side of `benchmarks.choices`. It runs in their environment, without ours.

    python benchmarks/choice_peers.py pyddm|hssm TABLE.csv

The last line of output is JSON. Times are CPU seconds of the fit alone, in one process.
"""

import json
import os
import sys

import numpy as np
import pandas as pd

BY_SUBJECT = [f"{name} ~ 1 + (1|subj_idx)" for name in "vat"]
CHAINS = 2


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def by_pyddm(table: pd.DataFrame) -> dict:
    """Its default solver, steps and optimiser."""
    import pyddm

    model = pyddm.gddm(
        drift=lambda coh, x, weight, leak: weight * coh - leak * x,
        bound=lambda t, a, rate: a * np.exp(-rate * t),
        nondecision="delay",
        mixture_coef=0.02,
        parameters={
            "weight": (0, 20),
            "leak": (-10, 10),
            "a": (0.3, 5),
            "rate": (0.01, 5),
            "delay": (0, 0.4),
        },
        conditions=["coh"],
    )
    sample = pyddm.Sample.from_pandas_dataframe(table, "rt", "correct")
    began = cpu_seconds()
    model.fit(sample, fitparams={"seed": 0}, verbose=False)
    values = zip(model.get_model_parameter_names(), model.get_model_parameters(), strict=True)
    return {
        "seconds": cpu_seconds() - began,
        "version": pyddm.__version__,
        "estimates": {name: float(value) for name, value in values},
    }


def by_hssm(table: pd.DataFrame) -> dict:
    """Its analytical likelihood, default sampler and priors, with log links as ours has."""
    import arviz as az
    import hssm

    model = hssm.HSSM(
        table.assign(response=2 * table["response"] - 1),
        include=[{"name": formula[0], "formula": formula} for formula in BY_SUBJECT],
        z=0.5,
        link_settings="log_logit",
    )
    options = {"cores": 1, "progressbar": False, "random_seed": 0}
    options["idata_kwargs"] = {"log_likelihood": False}
    # Compiling is left out, as ours is.
    model.sample(chains=1, tune=2, draws=2, **options)
    began = cpu_seconds()
    found = model.sample(chains=CHAINS, tune=500, draws=500, **options)
    seconds = cpu_seconds() - began
    draws = found.posterior[[name for name in found.posterior if not name.endswith("_offset")]]
    return {
        "seconds": seconds,
        "version": hssm.__version__,
        "ess": float(min(one.min() for one in az.ess(draws).values())),
        "r_hat": float(max(one.max() for one in az.rhat(draws).values())),
        "divergences": int(found.sample_stats["diverging"].sum()),
    }


if __name__ == "__main__":
    print(json.dumps({"pyddm": by_pyddm, "hssm": by_hssm}[sys.argv[1]](pd.read_csv(sys.argv[2]))))

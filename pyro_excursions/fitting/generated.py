"""Generated quantities: pointwise likelihoods, the audit, and predictive groups."""

from contextlib import suppress

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.errors import InputError, holding_warnings, warn
from pyro_excursions.fitting.audit import Audit, run_audit
from pyro_excursions.fitting.datasets import by_draw, flattened, of_runs, spread_out
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.plan import MOST_DIVERGING
from pyro_excursions.fitting.predictive import replicate_intervals
from pyro_excursions.fitting.target import Target
from pyro_excursions.global_state import torch_seed
from pyro_excursions.infer.arviz_bridge import divergences
from pyro_excursions.processes.process import Likelihood, Process
from pyro_excursions.program.batched import in_passes, scores_at
from pyro_excursions.progress import counted

# Each budget is a number of draws times intervals.
_POINTWISE = {False: 2e7, True: 3e5}
_PREDICTIVE = 2e5
_SIMULATED_STEPS = 4e8
_REMEDIES = {
    "importance": "use method='grid'",
    "spectral": "use method='grid'",
    "grid": "lower the tolerance, or for a clocked process the resolution",
}
_PRIOR_DRAWS, _REPLICAS = 500, 60
# Where each interval waits for the one before, a simulation costs far more.
_DRAWS_IN_TURN, _PRIOR_EVENTS_IN_TURN = 40, 100
# Each draw of a noisy likelihood costs a particle filter.
_NOISY_DRAWS = 10
_USABLE_ESS = 100
# More than so many are taken for the weights of a net or of many filters.
_FEW_PARAMETERS = 60


def _affordable(budget: float, terms: float, least: int, most: int) -> int:
    return min(max(int(budget // terms), least), most)


def pointwise(fit: Fitted, target: Target, vectors: Tensor | None = None) -> xr.Dataset:
    """With the draws' `vectors`, many may be scored in one pass."""
    likelihood = fit._likelihood() if fit.method == "importance" else target.likelihood
    chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    budget = _POINTWISE[likelihood.costly] / chains if likelihood.smooth else 0
    kept = spread_out(
        draws,
        _affordable(
            budget, target.terms, -(-30 // chains) if likelihood.smooth else _NOISY_DRAWS, draws
        ),
    )
    rows = list[Tensor]()
    places = torch.from_numpy(kept + draws * np.c_[:chains]).flatten()
    for some in counted(in_passes(likelihood, places)):
        if vectors is not None and (scores := scores_at(target.program, likelihood, vectors[some])):
            rows += scores.terms
        else:
            rows += (likelihood.pointwise(fit._run(draw).process) for draw in some.tolist())
    table = torch.stack(rows).numpy()
    return by_draw({"length": table}, chains, "interval").assign_coords(draw=kept)


def audit(fit: Fitted, target: Target) -> Audit:
    # A formula has no error, and a grid would only measure its own.
    finer = target.likelihood if fit.method == "exact" else target.likelihood.finer(fit._central)
    count = min(fit._size, _NOISY_DRAWS if not finer.smooth else 25 if finer.costly else 100)
    found = _audit_of(fit, target, finer, count)
    if found._lacks_draws and count < fit._size:
        return _audit_of(fit, target, finer, min(4 * count, fit._size))
    return found


def _audit_of(fit: Fitted, target: Target, finer: Likelihood, count: int) -> Audit:
    chosen = spread_out(fit._size, count)
    values = np.stack(list(flattened(fit.posterior).values()), 1)[chosen]
    runs = [fit._run(int(draw)) for draw in chosen]
    tilts = [target.tilt(target.program.vector_of(run.latent)) for run in runs]
    return run_audit(target.likelihood, finer, [run.process for run in runs], values, tilts)


def predictive(
    fit: Fitted, target: Target, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The prior and predictive groups. One that cannot be made leaves a note, not a loss."""
    made, notes = dict[str, xr.Dataset](), list[str]()
    with torch_seed(int(rng.integers(2**62))):
        runs = []
        for _ in range(_affordable(2e5, target.program.size, 20, _PRIOR_DRAWS)):
            # An improper prior cannot be sampled, and a wide one may give values that are refused.
            with suppress(NotImplementedError, ValueError):
                runs.append(target.program.from_prior())
    count = _affordable(_PREDICTIVE, target.terms, 4, _REPLICAS)
    count = _affordable(_SIMULATED_STEPS, fit._central.simulation_steps(fit.events), 4, count)
    in_turn = fit._central.scores_intervals and not fit._central.renewal
    count = min(count, _DRAWS_IN_TURN) if in_turn else count
    groups: dict[str, tuple[list[Process], int, int | None]]
    groups = {"posterior_predictive": (fit.processes(count), 4 * 10**9, None)}
    if runs:
        made["prior"] = of_runs(runs, 1)[0]
        processes = [run.process for run in runs[: max(count // 4, 4)]]
        groups["prior_predictive"] = processes, 10**8, _PRIOR_EVENTS_IN_TURN if in_turn else None
    # A row of a table of choices is answered anew even if it had no response.
    complete = target.likelihood.complete | fit._central.replays_rows
    for name, (processes, steps, each) in groups.items():
        try:
            with holding_warnings() as held:
                lengths = replicate_intervals(
                    processes, fit.events, complete.sum(), rng, steps, each
                )
        except InputError as error:
            notes.append(f"There is no {name.replace('_', ' ')} sample. {error}")
            continue
        table = np.full((len(lengths), len(complete)), np.nan)
        table[:, complete] = lengths
        made[name] = by_draw({"length": table}, 1, "interval")
        made[name].attrs["missing_share"] = float(np.isnan(lengths).mean())
        if name == "posterior_predictive":
            notes += held
    return made, notes


def _too_little(fit: Fitted) -> bool:
    """Whether a fit that was stopped falls short of a usable posterior."""
    if fit.sampler == "nuts" and "unfitted_cells" not in fit.info:
        return not fit.summary()["ess"].min() >= _USABLE_ESS
    return fit._stands_in or not fit.info["converged"]


def warn_of_trouble(fit: Fitted) -> None:
    """One warning for all that makes the numbers themselves doubtful."""
    troubles = []
    if fit.audit is not None and not fit.audit.passed:
        remedy = _REMEDIES.get(fit.method, "lower the process's resolution, or use tighter priors")
        troubles.append(f"the likelihood's numerical error moved the posterior ({remedy})")
    if "unfinished" in fit.info and _too_little(fit):
        troubles.append(f"it ran out of time {fit.info['unfinished']} (refine the fit)")
    elif not fit.info["converged"] and fit.info.get("stiff"):
        troubles.append(
            "it is only a point short of the mode, since the path relaxes so fast that each value "
            "is slow (fix theta lower by a prior, or use the sampler svi and wait)"
        )
    elif not fit.info["converged"]:
        troubles.append("the optimiser had not converged (raise steps)")
    error = fit.approximation_error
    # A net's weights have no posterior to speak of, and NUTS is no remedy there.
    if error and error.wrong_sds and len(error.shifts) <= _FEW_PARAMETERS:
        troubles.append("SVI has some sds wrong by over a quarter (refine the fit)")
    if "sample_stats" in fit._groups:
        if (fit.summary()["r_hat"] > 1.05).any():
            troubles.append("the chains disagree (raise warmup and draws)")
        diverged, trajectories = divergences(fit._groups["sample_stats"])
        if diverged > MOST_DIVERGING * trajectories:
            troubles.append("many trajectories diverged (raise target_accept)")
    if troubles:
        warn(f"This fit cannot be trusted: {'; '.join(troubles)}.")

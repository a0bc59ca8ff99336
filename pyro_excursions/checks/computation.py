"""Whether the posterior was computed well."""

from collections.abc import Iterator

from pyro_excursions.checks.findings import Finding, Level
from pyro_excursions.errors import option
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.plan import MOST_DIVERGING, STIFF
from pyro_excursions.infer.arviz_bridge import divergences

_R_HAT, _BAD_R_HAT = 1.01, 1.05
_ESS, _BAD_ESS = 400, 100
# With fewer effective draws, an sd is itself uncertain by a quarter.
_ESS_TO_COMPARE = 8
_PRIOR = "--prior theta=VALUE (px.Model in Python)"
_ENGINES = {
    "importance": "importance sampling over simulated paths",
    "grid": "the Fokker–Planck solver",
    "exact": "a closed formula",
    "spectral": "a spectral method",
}


def computation(fit: Fit) -> Iterator[Finding]:
    notes = fit.info["notes"]
    if "unfinished" in fit.info:
        (stopped, *notes), advice = notes, "Go on with the command refine (fit.refine() in Python)."
        if fit._stands_in:
            lacking = "the other cells" if "unfitted_cells" in fit.info else "a posterior"
            yield Finding("run", "problem", f"{stopped} It lacks {lacking}.", advice)
            return
        yield Finding("run", "caution", stopped, advice)
    if fit.sampler == "nuts":
        yield from _mixing(fit)
        yield _divergences(fit)
        yield from _moves(fit)
        if fit.info.get("second_run"):
            message = "A first run mixed badly, so these draws are from a second."
            yield Finding("sampler", "note", message)
    elif fit.sampler in ("svi", "map"):
        yield from _optimiser(fit)
    elif fit.posterior.sizes["chain"] > 1:
        yield from _mixing(fit)
    yield _likelihood_error(fit)
    engine = _ENGINES.get(fit.method, f"the {fit.method} engine")
    yield Finding(
        "engine", "note", f"The likelihood came from {engine}: {_lower(fit.method_reason)}"
    )
    for note in notes:
        yield Finding("run", "caution", note)


def _lower(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]


def _mixing(fit: Fit) -> Iterator[Finding]:
    table = fit.summary()
    # A constant has no R-hat, but a posterior of constants alone is a chain that never moved.
    table = table[table["sd"] > 1e-12 * table["mean"].abs()].dropna(subset=["r_hat", "ess"])
    longer = f"Raise {option('draws')} and {option('warmup')}."
    if table.empty:
        message = "The chains are too short, or never moved, so R-hat and ESS cannot be computed."
        yield Finding("r_hat", "problem", message, longer)
        return
    single = fit.posterior.sizes["chain"] == 1
    who = "The halves of the one chain" if single else "The chains"
    name, worst = table["r_hat"].idxmax(), table["r_hat"].max()
    level: Level
    if worst < _R_HAT:
        yield Finding("r_hat", "ok", f"{who} agree: R-hat is at most {worst:.3f}.")
    else:
        level = "problem" if worst > _BAD_R_HAT else "caution"
        message = f"{who} disagree: R-hat is {worst:.3f} for {name}, and should be below {_R_HAT}."
        yield Finding("r_hat", level, message, longer)
    if single:
        message = "One chain cannot reveal a second mode."
        yield Finding("chains", "caution", message, f"Run four with {option('chains')}.")
    name, least = table["ess"].idxmin(), table["ess"].min()
    if least >= _ESS:
        message = f"There are enough draws: the effective sample size is at least {least:,.0f}."
        yield Finding("ess", "ok", message)
    else:
        level = "problem" if least < _BAD_ESS else "caution"
        message = f"The effective sample size is only {least:.0f} for {name}; aim for {_ESS}."
        yield Finding("ess", level, message, longer)


def _divergences(fit: Fit) -> Finding:
    count, trajectories = divergences(fit._groups["sample_stats"])
    if not count:
        return Finding("divergences", "ok", f"None of the {trajectories:,} trajectories diverged.")
    accept = fit.info["settings"]["target_accept"] or 0
    higher = "closer to 1" if accept >= 0.99 or fit.info.get("second_run") else "to 0.99"
    return Finding(
        "divergences",
        "problem" if count > MOST_DIVERGING * trajectories else "caution",
        f"{count} of {trajectories:,} trajectories diverged, which can bias the estimates.",
        f"Raise {option('target_accept')} {higher}, or tighten the priors.",
    )


def _moves(fit: Fit) -> Iterator[Finding]:
    settings = fit.plan.settings
    split = settings.get("split_hmc")
    message = f"The sampler was {'split HMC under a transport map' if split else 'NUTS'}"
    if settings.get("independence_steps"):
        every = settings.get("trajectory_every", 1)
        which = "Every draw" if every == 1 else f"One draw in {every}"
        message += f" with independence Metropolis steps. {which} had a trajectory."
        yield Finding("sampler", "note", message)
    elif split:
        yield Finding("sampler", "note", f"{message}, which is exact too.")


def _optimiser(fit: Fit) -> Iterator[Finding]:
    converged = fit.info["converged"]
    if fit.sampler == "map":
        if not converged:
            message, advice = "The search for the mode did not converge.", "Tighten the priors."
            if fit.info.get("stiff"):
                message, advice = f"{message} {STIFF}", f"Fix theta lower with {_PRIOR}."
            yield Finding("convergence", "problem", message, advice)
        message = "This is the posterior's mode alone, so no estimate or band shows uncertainty."
        yield Finding("sampler", "caution", message, "Use the sampler nuts or svi.")
        yield from _approximation(fit)
        return
    steps = fit.info["steps"]
    if converged:
        yield Finding("convergence", "ok", f"SVI converged in {steps:,} steps.")
    else:
        message = f"SVI had not converged when it stopped, after {steps:,} steps."
        yield Finding("convergence", "problem", message, f"Raise {option('steps')}.")
    message = (
        "SVI approximates the posterior. Its bands may be too narrow, or, for a neural drift, a "
        "few times too wide."
    )
    yield Finding("sampler", "note", message)
    yield from _approximation(fit)


def _approximation(fit: Fit) -> Iterator[Finding]:
    error = fit.approximation_error
    if error is None or not error.shifts:
        return
    shift = max(map(abs, error.shifts.values()))
    message = f"A short exact run of {error.draws} draws moves the means by up to {shift:.1f} sd"
    if ratios := error.sd_ratios.values():
        message += f", and SVI's sds are {min(ratios):.2f} to {max(ratios):.2f} of its own"
    if error.pareto_k is not None:
        message += f". Pareto k is {error.pareto_k:.2f}"
        if error.pareto_limit is not None:
            message += f", where under {error.pareto_limit:.2f} means a close Gaussian"
    advice = "For exact draws, use the command refine (fit.refine() in Python)."
    if error.wrong_sds:
        more = f" and {len(error.wrong_sds) - 1} more" if len(error.wrong_sds) > 1 else ""
        message += f". The sd is off by over a quarter for {error.wrong_sds[0]}{more}."
        yield Finding("approximation", "caution", message, advice)
    elif ratios and error.ess < _ESS_TO_COMPARE:
        message += ". That run mixed too slowly to confirm the sds, which may be too small."
        yield Finding("approximation", "caution", message, advice)
    else:
        yield Finding("approximation", "note", f"{message}.")


def _likelihood_error(fit: Fit) -> Finding:
    audit = fit.audit
    if fit.method == "exact":
        return Finding("audit", "note", "A closed formula has no numerical error to audit.")
    if audit is None:
        message = "The likelihood's numerical error was not audited."
        return Finding("audit", "caution", message, "Fit to the end, with checks=True.")
    by = (
        "the Fokker–Planck solver"
        if audit.method == "grid" != fit.method
        else "a finer computation"
    )
    found = f"the error is {abs(audit.mean_error):.1g} nats an interval"
    if audit.draws > 1:
        found = f"no mean moves by more than {audit.shift:.2f} sd, and {found}"
    if audit.passed:
        return Finding("audit", "ok", f"The likelihood is accurate: checked by {by}, {found}.")
    return Finding(
        "audit",
        "problem",
        f"The likelihood's numerical error matters: checked by {by}, a mean moves by "
        f"{audit.shift:.2f} sd, and the error varies by {audit.log_weight_sd:.2g} nats over the "
        f"posterior, around {abs(audit.mean_error):.1g} nats an interval.",
        _audit_advice(fit),
    )


def _audit_advice(fit: Fit) -> str:
    if not fit._central.scores_intervals:
        return "Lower the process's resolution if it has one, or tighten the priors."
    if fit.method == "importance":
        return f"Set {option('method')} to grid."
    return f"Lower {option('tolerance')}, say to 0.002, or rule out extreme drifts by the priors."

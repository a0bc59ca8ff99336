"""summary.json."""

import json
import math
from dataclasses import asdict
from os import PathLike
from typing import Any

from pyro_excursions import checks
from pyro_excursions.events import describe
from pyro_excursions.files import written_whole
from pyro_excursions.fitting import Fit
from pyro_excursions.report.answers import answers


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(fit: Fit, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write the estimates, the score and the verdict as JSON. What is unknown is null."""
    table, score, info = fit.summary(), fit.heldout_score, fit.info
    summary = {
        "model": info["model"]["name"],
        "sampler": fit.sampler,
        "method": fit.method,
        "method_reason": fit.method_reason,
        "heldout_log_density": score and score.mean,
        "heldout_standard_error": score and score.standard_error,
        "heldout_intervals": score and len(score.pointwise),
        "parameters": table.to_dict("index"),
        "decided_by": answers(fit).decided_by,
        "effects": answers(fit).table.to_dict("index"),
        "verdict": checks.verdict(fit).to_dict(),
        "audit": fit.audit and asdict(fit.audit),
        "seconds": info["seconds"],
        "ess_per_second": table["ess"].min() / info["seconds"],
        "data": describe(fit.events),
        "settings": info["settings"],
        "plan": asdict(fit.plan),
        "approximation_error": info.get("approximation_error"),
        "versions": info["versions"],
    }
    with written_whole(path, overwrite=overwrite) as temporary:
        temporary.write_text(json.dumps(_for_json(summary), indent=2, allow_nan=False) + "\n")

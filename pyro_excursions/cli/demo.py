"""`demo`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pyro_excursions as px
from pyro_excursions.cli.fitting import Out, run_and_report
from pyro_excursions.cli.options import SAMPLING, Overwrite, grouped
from pyro_excursions.cli.reading import account
from pyro_excursions.cli.results import FIT, Results
from pyro_excursions.cli.terminal import tell

# The cell adapts to the sound, and its rate falls by a third in these first seconds.
_ADAPTED = 6.0


def _holds_a_demo(out: Path) -> bool:
    with suppress(px.InputError, OSError):
        return (out / FIT).is_file() and bool(px.load_fit(out).info.get("demo"))
    return False


@grouped(sampling={key: value for key, value in SAMPLING.items() if key != "steps"})
def demo(
    out: Out = Path("demo-output"), overwrite: Overwrite = False, *, sampling: dict[str, Any]
) -> None:
    """Fit a grasshopper's spikes by importance sampling and NUTS, and write a report."""
    results = Results(out, overwrite or _holds_a_demo(out), demo=True)
    whole = px.datasets.grasshopper()
    [trial] = whole.trials
    events = replace(whole, trials=[trial.select(trial.times > _ADAPTED)])
    tell(*account(events))
    # The posterior narrows sharply at the stiff end of its ridge, where longer steps can diverge.
    choices: dict[str, Any] = {"model": "history", "method": "importance", "target_accept": 0.99}
    run_and_report(partial(px.fit, events, **(choices | sampling)), events, results, False)

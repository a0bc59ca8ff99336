"""`demo`."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pyro_excursions as px
from pyro_excursions.cli.fitting import FIT, Out, check_folder, run_and_report
from pyro_excursions.cli.options import SAMPLING, Overwrite, grouped
from pyro_excursions.cli.reading import account
from pyro_excursions.cli.terminal import tell


def _holds_a_demo(out: Path) -> bool:
    with suppress(px.InputError, OSError):
        return (out / FIT).is_file() and bool(px.load_fit(out).info.get("demo"))
    return False


@grouped(sampling={key: value for key, value in SAMPLING.items() if key != "steps"})
def demo(
    out: Out = Path("demo-output"), overwrite: Overwrite = False, *, sampling: dict[str, Any]
) -> None:
    """Fit a grasshopper's spike train by NUTS, and write a report."""
    check_folder(out, overwrite or _holds_a_demo(out))
    events = px.datasets.grasshopper()
    tell(*account(events))
    choices: dict[str, Any] = {
        "model": "history",
        "sampler": "nuts",
        "method": "importance",
        "chains": 2,
    }
    run_and_report(partial(px.fit, events, **(choices | sampling)), events, out, False, demo=True)

"""report.html."""

from os import PathLike

from jinja2 import Environment, PackageLoader, StrictUndefined

from pyro_excursions import checks
from pyro_excursions.events import describe
from pyro_excursions.files import written_whole
from pyro_excursions.fitting import Fit
from pyro_excursions.report.answers import answers
from pyro_excursions.report.estimates import effects, estimates, rounded
from pyro_excursions.report.gallery import gallery


def write_report(fit: Fit, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write one HTML file that needs no network: the verdict, effects, estimates and plots.

    Args:
        fit: A finished fit.
        path: The file to write. It appears whole or not at all.
        overwrite: Whether to replace a file that is already there.

    Raises:
        InputError: If the file exists and `overwrite` is false, or it cannot be written.

    Example:
        >>> px.write_report(fit, "report.html")
    """
    environment = Environment(
        loader=PackageLoader("pyro_excursions.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["rounded"] = rounded
    with written_whole(path, overwrite=overwrite) as temporary:
        page = environment.get_template("page.html").render(
            verdict=checks.verdict(fit),
            answers=answers(fit),
            effects=effects(fit),
            estimates=estimates(fit),
            gallery=gallery(fit),
            data=describe(fit.events),
            score=fit.heldout_score,
            info=fit.info,
            plan=fit.plan,
        )
        # A file's name may hold bytes that are not text.
        temporary.write_text(page, encoding="utf-8", errors="replace")

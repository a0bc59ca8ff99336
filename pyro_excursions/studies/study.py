"""A finished study of fits against their truths."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.studies.fingerprint import fingerprint
from pyro_excursions.studies.ranks import ranks_inside_band
from pyro_excursions.studies.runner import values_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEEDED = ("run", "size", "failure")
_MEANS = {
    "bias": "error",
    "squared_error": "squared_error",
    "width": "width",
    "coverage": "covered",
}
_RESULTS = {*_MEANS, *(f"{name}_se" for name in _MEANS), "runs", "failed"}
_RESULTS |= {"inside_band", "sd_ratio", "low", "high", "basis", "last_margin"}


class Study:
    """Summaries and plots of a table from `recover` or `calibrate`, or of `score_fit` from `run`.

    Attributes:
        table: A row for each run and parameter. The columns before `run` define the cells.

    Raises:
        InputError: If the table lacks a column that a study needs.

    Example:
        >>> def job(seed, size):
        ...     return px.studies.score_fit(fit, {"delta": 0.03})
        >>> study = px.studies.Study(px.studies.run(job, {"size": 85}, workers=1, progress=False))
        >>> study.summary()[["parameter", "runs", "coverage"]].values.tolist()
        [['delta', 1, 1.0]]
    """

    def __init__(self, table: pd.DataFrame) -> None:
        if missing := [name for name in _NEEDED if name not in table]:
            raise InputError(f"A study's table needs the column {missing[0]!r}.")
        self.table = table

    def __repr__(self) -> str:
        runs = self._rows.drop_duplicates([*self._settings, "run"])
        cells = len(runs.drop_duplicates(self._settings))
        failed = runs["failure"].notna().sum()
        return f"Study({len(runs)} runs in {cells} condition(s), {failed} failed)"

    def summary(self) -> pd.DataFrame:
        """Say how well each parameter was recovered.

        Returns:
            Bias, squared error, width and coverage, for each parameter in each cell. `runs` counts
            those that were scored, and `failed` those left out. A name that ends in `_se` is a
            standard error over the runs.

        Raises:
            InputError: If no run was scored against a truth.

        Example:
            >>> def job(seed, size):
            ...     return px.studies.score_fit(fit, {"delta": 0.03})
            >>> table = px.studies.run(job, {"size": 85}, workers=1, progress=False)
            >>> px.studies.Study(table).summary()["coverage"].tolist()
            [1.0]
        """
        failures = self._rows[self._rows["failure"].notna()]
        failed = {fingerprint(c): len(rows) for c, rows in _groups(failures, self._settings)}
        lines = []
        for labels, rows in _groups(self._scored(), ["parameter", *self._settings]):
            cell = {name: labels[name] for name in self._settings}
            line = labels | {"runs": len(rows), "failed": failed.get(fingerprint(cell), 0)}
            for name, column in _MEANS.items():
                values = rows[column].astype(float)
                line |= {name: values.mean(), f"{name}_se": values.sem()}
            lines.append(
                line
                | {"sd": rows["sd"].mean(), "r_hat": rows["r_hat"].max(), "ess": rows["ess"].min()}
                | {"divergences": rows["divergences"].sum(min_count=1)}
                | {"seconds": rows["seconds"].mean()}
            )
        return pd.DataFrame(lines)

    def calibration(self, level: float = 0.99) -> pd.DataFrame:
        """Test whether the truths' ranks among the posterior draws are uniform.

        Only truths from the prior need give uniform ranks.

        Args:
            level: The probability that uniform ranks stay in the simultaneous band.

        Returns:
            For each parameter and cell, `inside_band`, `coverage` and `sd_ratio`. That is the mean
            posterior sd over the truths' sd: near 1, the data taught nothing, and uniform ranks
            prove little.

        Raises:
            InputError: If no run has ranks, as after MAP.

        Example:
            >>> def job(seed, size):
            ...     return px.studies.score_fit(fit, {"delta": 0.03})
            >>> table = px.studies.run(job, {"size": 85}, workers=1, progress=False)
            >>> px.studies.Study(table).calibration()["runs"].tolist()
            [1]
        """
        lines = []
        for labels, rows, draws in self._ranked(None):
            varies = rows["truth"].nunique() > 1
            lines.append(
                labels
                | {"runs": len(rows), "inside_band": ranks_inside_band(rows["rank"], draws, level)}
                | {"coverage": rows["covered"].mean()}
                | {"sd_ratio": rows["sd"].mean() / rows["truth"].std() if varies else np.nan}
            )
        return pd.DataFrame(lines)

    def size_needed(
        self, parameter: str, within: float = 0.1, *, relative: bool = True
    ) -> pd.DataFrame:
        """Estimate how much data it takes to know a parameter well.

        That is the size at which both the mean half-width of the 90% intervals and 1.645 times the
        root mean squared error fall to `within`.

        Args:
            parameter: Its name.
            within: The error to allow.
            relative: Whether that is a share of the true value, or in the parameter's own unit.

        Returns:
            A row for each truth.

        Raises:
            InputError: If the parameter was not scored, or a share is asked of a truth of 0.

        Example:
            >>> def job(seed, size):
            ...     return px.studies.score_fit(fit, {"delta": 0.03})
            >>> table = px.studies.run(job, {"size": 85}, workers=1, progress=False)
            >>> px.studies.Study(table).size_needed("delta")["parameter"].tolist()
            ['delta']
        """
        from pyro_excursions.studies.sizing import size_for

        if not 0 < within < np.inf:
            raise InputError(f"within must be positive and finite, not {within}.")
        rows = self._scored(parameter)
        truths = [n for n in self._settings if n != "size"]
        if relative and (rows["truth"] == 0).any():
            raise InputError(f"A true {parameter} is 0, which has no shares: use relative=False.")
        parts = _groups(rows, ["parameter", *truths])
        return pd.DataFrame([labels | size_for(part, within, relative) for labels, part in parts])

    def plot(self, parameters: str | Sequence[str] | None = None) -> "Figure":
        """Plot bias, squared error, interval width and coverage against size.

        Args:
            parameters: Which to show. By default all that were scored.

        Returns:
            The figure, with a line for each truth.

        Raises:
            InputError: If one of them was not scored.

        Example:
            >>> def job(seed, size):
            ...     return px.studies.score_fit(fit, {"delta": 0.03})
            >>> table = px.studies.run(job, {"size": 85}, workers=1, progress=False)
            >>> figure = px.studies.Study(table).plot()
        """
        from pyro_excursions.studies.plots import accuracy_figure

        summary = self.summary()
        truths = [name for name in self._settings if name != "size"]
        names = self._scored(parameters)["parameter"].unique()
        lines = _groups(summary[summary["parameter"].isin(names)], truths)
        return accuracy_figure(list(names), list(lines))

    def plot_ranks(
        self, parameters: str | Sequence[str] | None = None, level: float = 0.99
    ) -> "Figure":
        """Plot rank histograms, and rank ECDFs less the uniform one.

        Args:
            parameters: Which to show. By default all that were scored.
            level: That of the simultaneous band around the ECDFs.

        Returns:
            The figure.

        Raises:
            InputError: If one of them was not scored, or no run has ranks.

        Example:
            >>> def job(seed, size):
            ...     return px.studies.score_fit(fit, {"delta": 0.03})
            >>> table = px.studies.run(job, {"size": 85}, workers=1, progress=False)
            >>> figure = px.studies.Study(table).plot_ranks()
        """
        from pyro_excursions.studies.plots import rank_figure

        panels = [(at, rows["rank"], draws) for at, rows, draws in self._ranked(parameters)]
        return rank_figure(panels, level)

    @property
    def _settings(self) -> list[str]:
        return list(self._renamed.values())

    @property
    def _renamed(self) -> dict[str, str]:
        """A setting may be named as a result, as the built-in models' `bias` is."""
        names = self.table.columns[: list(self.table).index("run")]
        return {name: f"true_{name}" if name in _RESULTS else name for name in names}

    @property
    def _rows(self) -> pd.DataFrame:
        """The table with settings that can be grouped."""
        rows = self.table.rename(columns=self._renamed)
        for name in self._settings:
            rows[name] = rows[name].map(_hashable)
        return rows

    def _scored(self, parameters: str | Sequence[str] | None = None) -> pd.DataFrame:
        rows = self._rows
        if "truth" not in rows or rows["truth"].isna().all():
            failures = rows["failure"].dropna()
            cause = f" The first failure: {failures.iloc[0]}" if len(failures) else ""
            raise InputError(f"No run was scored against a truth.{cause}")
        rows = rows[rows["truth"].notna()]
        if parameters is None:
            return rows
        wanted, known = values_of(parameters), rows["parameter"].unique().tolist()
        stems = rows["parameter"].str.split("[", regex=False).str[0]
        if not wanted or set(wanted) - {*known, *stems}:
            raise InputError(f"The scored parameters are {', '.join(known)}, not {parameters!r}.")
        return rows[rows["parameter"].isin(wanted) | stems.isin(wanted)]

    def _ranked(
        self, parameters: str | Sequence[str] | None
    ) -> Iterator[tuple[dict[str, Any], pd.DataFrame, int]]:
        rows = self._scored(parameters).dropna(subset="rank")
        if rows.empty:
            raise InputError("Ranks need posterior draws: use the sampler nuts or svi.")
        for labels, part in _groups(rows, ["parameter", *self._settings, "rank_draws"]):
            draws = int(labels.pop("rank_draws"))
            yield labels, part, draws


def _hashable(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value


def _groups(rows: pd.DataFrame, names: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    if not names:
        yield {}, rows
        return
    for values, part in rows.groupby(names, sort=False, dropna=False):
        yield dict(zip(names, values, strict=True)), part

"""The one shape that every source takes before its columns are interpreted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.recording import Trial

TEXT = pd.StringDtype("pyarrow")


@dataclass
class Table:
    """Columns as the source holds them, and what the source says about them.

    Attributes:
        frame: The cells. The index is each row's place in the source, counted from 1.
        place: What the index counts, such as "line".
        named: Whether the source named the columns.
        kind: "times" or "intervals", if the source says which.
        unit: The time unit, if the source says it.
        units: The cells of a row of units, by column.
        decimal: The decimal mark that is usual in such a source.
        bare: Whether this is an array in memory, whose order is never changed.
        trials: If the source is already split, its trials without their events.
        sizes: How many consecutive rows belong to each of `trials`.
        notes: What was assumed or skipped so far.
    """

    frame: pd.DataFrame
    place: str = "row"
    named: bool = True
    kind: str | None = None
    unit: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    decimal: str = "."
    bare: bool = False
    trials: Sequence[Trial] = ()
    sizes: Sequence[int] = ()
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_size(len(self.frame), "rows")
        check_size(self.frame.shape[1], "columns")

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def where(self, row: int) -> str:
        """A row's place, as the user would look it up."""
        place = f"{self.place} {self.frame.index[row]}"
        if len(self.trials) < 2:
            return place
        trial = self.trials[int(np.searchsorted(np.cumsum(self.sizes), row, side="right"))]
        return f"{place} of trial {trial.label[:40]!r}"


def table_of_trains(trains: Sequence[Any], trials: Sequence[Trial] = (), **facts: Any) -> Table:
    """A table of one unnamed column, from an array for each trial."""
    check_size(len(trains), "trials")
    sizes = [len(train) for train in trains]
    check_size(sum(sizes), "rows")
    filled = [train for train in trains if len(train)] or [np.empty(0)]
    if all(isinstance(train, np.ndarray) and train.dtype.kind in "iufO" for train in filled):
        column = pd.Series(np.concatenate(filled), copy=False)
    else:
        column = pd.concat([pd.Series(train) for train in filled])
    frame = column.to_frame("column 1")
    if len(trains) == 1:
        frame.index = pd.RangeIndex(1, len(frame) + 1)
    else:
        frame.index = np.arange(1, len(frame) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    labels = [""] if len(trains) == 1 else map(str, range(1, len(trains) + 1))
    trials = trials or [empty_trial(label=label) for label in labels]
    return Table(frame, place="number", named=False, trials=trials, sizes=sizes, **facts)


def empty_trial(**facts: Any) -> Trial:
    """A trial with a label, a window or covariates, which still waits for its events."""
    return Trial(np.empty(0), **facts)


def text_of(column: pd.Series) -> pa.Array:
    """A column as trimmed text, in which a missing cell is empty."""
    cells = pa.array(column.astype(TEXT))
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    return pc.utf8_trim_whitespace(cells.fill_null(""))


def mask_of(flags: pa.Array) -> NDArray[np.bool_]:
    """Arrow's booleans as NumPy's."""
    return np.asarray(flags.to_numpy(zero_copy_only=False), dtype=bool)


def spread(column: Any, count: int = 500) -> Any:
    """Positions of a column's first cells, and of others evenly spread to its end."""
    size = len(column)
    return np.union1d(np.arange(min(size, count)), np.arange(0, size, max(1, size // count)))

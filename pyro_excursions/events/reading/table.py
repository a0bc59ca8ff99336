"""The one shape that every source takes before its columns are interpreted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.events.reading.names import unit_in
from pyro_excursions.events.reading.options import check_size
from pyro_excursions.events.recording import Trial
from pyro_excursions.events.units import unit_named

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
        time: The column of times, if the source's format fixes it.
        cells: Likewise the column that names cells.
        settled: The names of the options that were used up in making the table.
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
    time: str | None = None
    cells: str | None = None
    settled: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_size(len(self.frame), "rows")
        check_size(self.frame.shape[1], "columns")

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def unit_of(self, name: str) -> str | None:
        """The unit of time that the source declares for a column."""
        return self.unit or unit_named(self.units.get(name, "")) or unit_in(name)

    def where(self, row: int) -> str:
        """A row's place, as the user would look it up."""
        place = f"{self.place} {self.frame.index[row]}"
        if len(self.trials) < 2:
            return place
        trial = self.trials[int(np.searchsorted(np.cumsum(self.sizes), row, side="right"))]
        return f"{place} of trial {trial.label[:40]!r}"

    def select(self, keep: NDArray[np.bool_]) -> "Table":
        """The rows that a mask picks, and the trials that have any of them."""
        if not self.trials:
            return replace(self, frame=self.frame[keep])
        owners = np.repeat(np.arange(len(self.trials)), self.sizes)
        places, sizes = np.unique(owners[keep], return_counts=True)
        trials = [self.trials[place] for place in places]
        return replace(self, frame=self.frame[keep], trials=trials, sizes=sizes.tolist())

    def select_trials(self, keep: NDArray[np.bool_]) -> "Table":
        """The trials that a mask picks, even if they are empty."""
        trials, sizes = list(compress(self.trials, keep)), list(compress(self.sizes, keep))
        frame = self.frame[np.repeat(keep, self.sizes)]
        return replace(self, frame=frame, trials=trials, sizes=sizes)


def table_of_trains(
    trains: Sequence[Any], trials: Sequence[Trial | str] = (), **facts: Any
) -> Table:
    """A table of one unnamed column, from an array for each of `trials`, which may be labels."""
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
    trials = trials or ([""] if len(trains) == 1 else [str(n + 1) for n in range(len(trains))])
    headers = [empty_trial(label=one) if isinstance(one, str) else one for one in trials]
    return Table(frame, place="number", named=False, trials=headers, sizes=sizes, **facts)


def numbered(columns: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A frame of a matrix or of named vectors, whose rows count from 1."""
    frame = pd.DataFrame(columns, columns=names, copy=False)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def table_of_channels(times: Any, values: NDArray[Any], unit: str) -> Table:
    """The samples of a signal, with a column for each channel."""
    values = values.reshape(len(values), -1)
    frame = numbered(values, [f"channel {n}" for n in range(1, values.shape[1] + 1)])
    return Table(frame.assign(time=np.asarray(times)), "sample", unit=unit, time="time")


def is_flat(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is a vector, be it a row or a column."""
    return sum(size > 1 for size in shape) <= 1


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


def integers_of(digits: pa.Array) -> NDArray[np.int64]:
    """Text of digits as integers. An empty cell is 0."""
    return pc.cast(pc.utf8_lpad(digits, 1, "0"), pa.int64()).to_numpy()


def spread(column: Any, count: int = 500) -> Any:
    """Positions of a column's first cells, and of others evenly spread to its end."""
    size = len(column)
    return np.union1d(np.arange(min(size, count)), np.arange(0, size, max(1, size // count)))

"""Drifts, processes and models as tables of their parameters, in a terminal or a notebook."""

import html
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import Distribution, Independent

from pyro_excursions.drifts.arguments import prior_arguments
from pyro_excursions.files import printable

_MOST_SHOWN = 4


class Row(NamedTuple):
    """T in `unit` stands for the events' unit of time."""

    parameter: str
    part: str = ""
    unit: str = ""
    prior: str = ""
    formula: str = ""


class Tabular:
    """It prints as a title and a table."""

    def _title(self) -> str:
        return type(self).__name__

    def _rows(self) -> Iterator[Row]:
        for name, value in vars(self).items():
            if not name.startswith("_"):
                yield from rows_of(name, value)

    def _cells(self) -> list[tuple[str, ...]]:
        """The header and the rows, without the columns that are empty."""
        columns = zip(Row._fields, *self._rows(), strict=True)
        kept = [tuple(map(printable, column)) for column in columns if any(column[1:])]
        return list(zip(*kept, strict=True))

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        return "\n".join([printable(self._title()), *lines])

    def _repr_html_(self) -> str:
        lines = [f"<caption>{html.escape(self._title())}</caption>"]
        for place, row in enumerate(self._cells()):
            tag = "td" if place else "th"
            cells = (f'<{tag} style="text-align:left">{html.escape(one)}</{tag}>' for one in row)
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return f"<table>{''.join(lines)}</table>"


def rows_of(name: str, value: object) -> Iterator[Row]:
    """Those of an attribute. The members of a list or a dict have their keys in brackets."""
    if isinstance(value, Tensor | Distribution):
        yield Row(name, unit="√T" if name == "delta" else "", prior=described(value))
    elif isinstance(value, Tabular):
        yield from value._rows()
    elif isinstance(value, list | Mapping):
        for key, member in value.items() if isinstance(value, Mapping) else enumerate(value):
            for row in member._rows() if isinstance(member, Tabular) else ():
                yield row._replace(parameter=f"{row.parameter}[{key}]")


def described(value: Tensor | Distribution) -> str:
    """A prior, or a fixed value, to four digits."""
    if isinstance(value, Tensor):
        return f"= {_short(value)}"
    if isinstance(value, Independent):
        return described(value.base_dist)
    arguments = ", ".join(map(_short, prior_arguments(value) or ()))
    size = (value.batch_shape + value.event_shape).numel()
    return (
        type(value).__name__ + f"({arguments})" * bool(arguments) + f", {size} values" * (size > 1)
    )


def _short(value: Tensor) -> str:
    numbers = np.ravel(value.tolist())
    if len(set(numbers)) == 1:
        return f"{numbers[0]:.4g}"
    shown = [f"{one:.4g}" for one in numbers[:_MOST_SHOWN]]
    return f"[{', '.join(shown + ['...'] * (len(numbers) > _MOST_SHOWN))}]"

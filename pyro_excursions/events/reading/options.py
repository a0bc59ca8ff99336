"""What the user says about a source, and how much of one the reader accepts."""

from dataclasses import dataclass, fields, replace
from importlib import import_module
from types import ModuleType
from typing import Any

from pyro_excursions.errors import InputError, option

_CHOICES = {
    "kind": ("times", "intervals", "counts", "choices"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "layout": ("table", "rows", "columns"),
    "missing": ("gap", "skip"),
}

LIMITS = {
    "bytes": 2**31,
    "bytes of spreadsheet": 2**29,
    "bytes of JSON": 2**29,
    "rows": 50_000_000,
    "spreadsheet rows": 2**20,
    "fields": 250_000_000,
    "spreadsheet fields": 20_000_000,
    "columns": 1_000,
    "trials": 200_000,
    "bytes of marks": 2**31,
}


@dataclass(frozen=True)
class Options:
    """What the user said about a source. `read_events` explains most fields.

    Attributes:
        stimulus: Whether a stimulus is wanted, rather than events.
        values: The column of a stimulus's values.
    """

    column: str | None = None
    kind: str | None = None
    unit: str | None = None
    trial_column: str | None = None
    mark_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    layout: str | None = None
    cell: str | None = None
    trials: str | None = None
    missing: str | None = None
    censored: str | None = None
    values: str | None = None
    rate: float | None = None
    bin_width: float | None = None
    stimulus: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), _CHOICES.get(field.name)
            if value is None or field.type != (str | None):
                continue
            value = str(value).strip().lower() if choices else str(value).strip()
            if choices and value not in choices:
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"{option(field.name)} must be {allowed}, not {value!r}.")
            object.__setattr__(self, field.name, value)
        for setting, size in (("bin_width", self.bin_width), ("rate", self.rate)):
            if size is not None and not 1e-50 < size < 1e50:
                raise InputError(f"{option(setting)} must be positive, not {size:g}.")
        if self.bin_width is not None:
            object.__setattr__(self, "kind", self.kind or "counts")

    def without(self, *settings: str) -> "Options":
        """These options, less those that have been applied."""
        cleared: dict[str, Any] = dict.fromkeys(settings)
        return replace(self, **cleared)


def check_size(count: int, what: str) -> None:
    """Refuse `count` of `what`, a key of `LIMITS`, if that is too many."""
    if count > LIMITS[what]:
        raise InputError(
            f"The data hold more than the limit of {LIMITS[what]:,} {what}; read a part of them."
        )


def import_extra(module: str, extra: str, form: str) -> ModuleType:
    """A library that only one format needs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{form} need an extra: pip install 'pyro-excursions[{extra}]'."
        ) from error


def no_sampling_rate() -> InputError:
    """The error for a stimulus that has values but no times."""
    return InputError(
        "The stimulus has one column, which is not in order of time. If it holds samples, give "
        "their sampling rate with --stimulus-rate (rate= in Python, to read_stimulus); if another "
        "train's intervals, give 'intervals' as --stimulus-kind (kind= in Python)."
    )

"""The reader's options, and how messages name them."""

from dataclasses import dataclass, fields

from pyro_excursions.errors import InputError, option

_CHOICES = {
    "kind": ("times", "intervals"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "layout": ("table", "rows", "columns"),
}


@dataclass(frozen=True)
class Options:
    """What the user said about a source. `read_events` explains the fields."""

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

    def __post_init__(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), _CHOICES.get(field.name)
            if value is None:
                continue
            value = str(value).strip().lower() if choices else str(value).strip()
            if choices and value not in choices:
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"{option(field.name)} must be {allowed}, not {value!r}.")
            object.__setattr__(self, field.name, value)

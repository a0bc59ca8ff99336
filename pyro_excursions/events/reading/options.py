"""The reader's options, and how messages name them."""

from dataclasses import dataclass, fields

from pyro_excursions.errors import InputError, option

_CHOICES = {
    "kind": ("times", "intervals", "counts"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "layout": ("table", "rows", "columns"),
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
    values: str | None = None
    bin_width: float | None = None
    stimulus: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), _CHOICES.get(field.name)
            if value is None or field.name in ("bin_width", "stimulus"):
                continue
            value = str(value).strip().lower() if choices else str(value).strip()
            if choices and value not in choices:
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"{option(field.name)} must be {allowed}, not {value!r}.")
            object.__setattr__(self, field.name, value)
        if self.bin_width is not None:
            if not 0 < self.bin_width < 1e50:
                raise InputError(f"{option('bin_width')} must be positive, not {self.bin_width:g}.")
            object.__setattr__(self, "kind", self.kind or "counts")

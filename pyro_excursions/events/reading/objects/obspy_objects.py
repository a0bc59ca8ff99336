"""ObsPy's catalogues of earthquakes."""

from typing import Any

from pyro_excursions.errors import InputError, counted
from pyro_excursions.events.reading.options import check_size
from pyro_excursions.events.reading.table import Table, numbered


def table_of_catalogue(catalogue: Any) -> Table:
    """A row for each event of a Catalog, with its origin and its preferred magnitude."""
    if not hasattr(catalogue, "events") and not isinstance(catalogue, list):
        raise InputError(f"An ObsPy {type(catalogue).__name__} is no Catalog of events.")
    check_size(len(catalogue), "rows")
    rows = [_row(event, origin) for event in catalogue if (origin := _origin(event))]
    if not rows:
        raise InputError("The catalogue has no event with an origin time.")
    notes = ["Read the origins and magnitudes of an ObsPy catalogue; depths are in km."]
    if lacking := len(catalogue) - len(rows):
        notes.append(f"Left out {counted(lacking, 'event')} without an origin time.")
    frame = numbered(rows).dropna(axis=1, how="all")
    return Table(frame, "event", time="time", notes=notes)


def _origin(event: Any) -> Any:
    """The preferred origin. A centroid comes last, since it lags the rupture's start."""
    origins = [one for one in (event.preferred_origin(), *event.origins) if one and one.time]
    return min(origins, key=lambda one: one.origin_type == "centroid", default=None)


def _row(event: Any, origin: Any) -> dict[str, Any]:
    size = event.preferred_magnitude() or next(iter(event.magnitudes), None)
    return {
        "time": str(origin.time),
        "magnitude": getattr(size, "mag", None),
        "latitude": origin.latitude,
        "longitude": origin.longitude,
        "depth": None if origin.depth is None else origin.depth / 1000,
        "magnitude_type": getattr(size, "magnitude_type", None),
        "event_type": event.event_type,
    }

"""How much the reader accepts. Sizes are checked before the memory is spent."""

from pyro_excursions.errors import InputError

LIMITS = {
    "bytes": 2**31,
    "bytes of spreadsheet": 2**29,
    "bytes of JSON": 2**29,
    "rows": 50_000_000,
    "spreadsheet rows": 2**20,
    "cells": 250_000_000,
    "spreadsheet cells": 20_000_000,
    "columns": 1_000,
    "trials": 200_000,
    "bytes of marks": 2**31,
}


def check_size(count: int, what: str) -> None:
    """Refuse `count` of `what`, a key of `LIMITS`, if that is too many."""
    if count > LIMITS[what]:
        raise InputError(
            f"The data hold more than the limit of {LIMITS[what]:,} {what}; read a part of them."
        )

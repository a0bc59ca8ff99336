"""The arguments that a part was made with, from which a saved fit makes it again."""

from typing import Any, Self
from weakref import WeakKeyDictionary

# Kept apart from the objects, so that a copy with other values has none.
_ARGUMENTS: WeakKeyDictionary[object, tuple[tuple[Any, ...], dict[str, Any]]] = WeakKeyDictionary()


class KeepsArguments:
    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        if (arguments or options) and cls.__module__.startswith("pyro_excursions."):
            _ARGUMENTS[made] = arguments, options
        return made


def arguments_of(made: KeepsArguments) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    return _ARGUMENTS.get(made)

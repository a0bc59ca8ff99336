"""Put users' text and counts into one-line messages."""

from collections.abc import Iterable


def quoted(text: object, width: int = 40) -> str:
    """Text in quotes, shortened, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= width else text[: width - 1] + "…")


def listed(names: Iterable[object], most: int = 8, width: int = 40) -> str:
    """The first few names, quoted."""
    names = list(names)
    shown = ", ".join(quoted(name, width) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "2 lines"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

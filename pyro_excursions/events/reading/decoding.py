"""Turn a file's bytes into text with plain line ends."""

import codecs
import re

from charset_normalizer import from_bytes

from pyro_excursions.errors import InputError, option
from pyro_excursions.events.reading.wording import quoted

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file. A guessed code page is added to `notes`."""
    chosen = encoding or _unicode_form(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError as error:
        raise InputError(f"{option('encoding')} names no encoding: {quoted(chosen)}.") from error
    except UnicodeError as error:
        if chosen:
            raise InputError(
                f"The file is not valid {chosen} text; name its encoding with {option('encoding')}."
            ) from error
        chosen = _code_page(data)
        text = data.decode(chosen, errors="replace")
        notes.append(
            f"The text is not valid UTF-8 and was read as {chosen}; "
            f"if labels look wrong, set {option('encoding')}."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError("The file is neither text nor in a binary format that can be read.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_form(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[:2000:2], data[1:2000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return name
    return None


def _code_page(data: bytes) -> str:
    attempt = data[:1_000_000].decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", attempt)) > 3 * attempt.count("\ufffd"):
        return "utf-8"  # With a few stray bytes.
    # Lone accents are too few to judge by, and are most often Western European.
    run = re.search(rb"[\x80-\xff]{3}", data)
    if run is None:
        return "cp1252"
    begin = data.rfind(b"\n", 0, run.start()) + 1
    lines = data[begin : begin + 100_000].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"

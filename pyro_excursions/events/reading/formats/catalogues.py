"""Earthquake catalogues in the formats of seismology, which ObsPy reads."""

import re
import tempfile
from importlib.util import find_spec
from pathlib import Path

from pyro_excursions.events.reading.objects.obspy_objects import table_of_catalogue
from pyro_excursions.events.reading.options import Options, import_extra
from pyro_excursions.events.reading.table import Table

# What shows each of the commoner formats, so that it is named even where ObsPy is missing.
_SIGNATURES = {
    "QuakeML": r"<(\w+:)?(quakeml|seiscomp)\b",
    "NDK": r"\nCENTROID: ",
    "CMTSOLUTION": r"\nevent name: .*\ntime shift:",
    "Nordic": r"(?m)^ \d{4} [ \d]{4} [ \d]{4}[ \d.]{5}.[LRD].{57}1$",
    "hypoDD phase": r"(?m)^# *\d{4}( +\d\d?){4}( +[-\d.]+){9} *$",
    "IMS bulletin": r"(?mi)^DATA_TYPE +BULLETIN",
}
_HEAD = 20_000


def read_catalogue(text: str, options: Options) -> Table | None:
    """The catalogue in a text that ObsPy knows, and None for any other."""
    form = next((name for name, sign in _SIGNATURES.items() if re.search(sign, text[:_HEAD])), None)
    if not form and (options.column or not _could_be_bulletin(text) or not find_spec("obspy")):
        return None
    obspy = import_extra("obspy", "obspy", f"{form} files")
    # ObsPy takes some names for addresses or patterns, and some of its readers need a real file.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "catalogue")
        path.write_bytes(re.sub(r"\A(\s*<\?xml[^>]*) encoding=\S+?(?=[ ?])", r"\1", text).encode())
        try:
            catalogue = obspy.read_events(str(path))
        except Exception:
            if form:
                raise
            return None
    return table_of_catalogue(catalogue)


def _could_be_bulletin(text: str) -> bool:
    """Whether text is XML, or has lines of words in many shapes. Tables are read as tables."""
    lines = text[:_HEAD].split("\n")[:-1]
    lines = [line for line in lines[len(lines) // 2 :] if line.strip()]
    worded = [line for line in lines if re.search("[a-df-zA-DF-Z]", line)]
    delimited = 2 * sum(bool(re.search(r"[,;|\t]", line)) for line in lines) > len(lines)
    uneven = len({len(line.split()) for line in worded}) > 2
    return text.lstrip().startswith("<") or (uneven and not delimited)

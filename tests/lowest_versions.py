"""Print pip constraints for the lowest versions that pyproject.toml allows: `make test-lowest`.

A pin given as an argument, such as torch==2.13.0, replaces that package's.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = project["dependencies"] + [
    one for extra in ("dask", "nwb", "obspy", "wfdb") for one in extras[extra]
]
pins = dict(re.match(r"([\w-]+)[^>]*>=([\d.]+)", one).groups() for one in wanted)
pins |= dict(pin.split("==") for pin in sys.argv[1:])
print(*(f"{name}=={version}" for name, version in pins.items()), sep="\n")

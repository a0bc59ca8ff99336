"""Run a page's examples: `python -m docs.tools.examples PAGE...` also keeps their pictures."""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from pyro_excursions.cli import main

PICTURES = Path(__file__).parents[1] / "pictures"


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    """The arguments of each `pyro-excursions` line in a block of shell."""
    lines = re.findall(r"^(?:\$ )?pyro-excursions ([^>\n]*)", text.replace("\\\n", " "), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def run(page):
    """Run, in order, the `python` blocks and the commands in `console` blocks. Returns how many."""
    names, count = {"__name__": "example"}, 0
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            count += 1
        for arguments in commands(text) if language == "console" else ():
            if main(arguments):
                raise RuntimeError(f"{page.name}: pyro-excursions {shlex.join(arguments)} failed.")
            count += 1
    return count


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        shown = re.findall(r"\]\(pictures/([^)]+)\)", page.read_text(encoding="utf-8"))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
            for name in filter(lambda name: Path(name).exists(), shown):
                shutil.copy(name, PICTURES)

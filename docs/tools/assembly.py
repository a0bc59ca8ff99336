"""A Sphinx extension that makes a site of pages which are written as plain Markdown.

The sidebar follows the headings and links of index.md. The notebooks, the worked models and
two pages lie outside docs/, so they are copied to docs/generated and links are pointed there.
"""

import ast
import os
import re
from pathlib import Path

import nbformat

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
GENERATED = DOCS / "generated"
_OUTSIDE = ("CONTRIBUTING.md", "CHANGELOG.md")
# Code is matched too, so that what looks like a link inside it is passed over.
_CODE_OR_LINK = re.compile(
    r"(^```.*?^```|`[^`]+`)|(!?)\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)", re.M | re.S
)


def write(name, text):
    """Write a generated page, unless it is unchanged and Sphinx need not read it again."""
    path = GENERATED / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")


def toctree(entries, *options):
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _on_the_site(target):
    """The page that shows this file or folder of the repository, or else the target itself."""
    pages = {
        **{ROOT / name: GENERATED / name.lower() for name in _OUTSIDE},
        ROOT / "README.md": DOCS / "index.md",
        ROOT / "models": GENERATED / "models.md",
        ROOT / "notebooks": GENERATED / "notebooks.md",
    }
    return GENERATED / target.name if target.suffix == ".ipynb" else pages.get(target, target)


def _relinked(text, written_in, shown_in):
    def link(match):
        code, image, label, target, anchor = match.groups("")
        if code:
            return code
        target = _on_the_site((written_in / target).resolve())
        if target.is_dir():
            return label
        return f"{image}[{label}]({Path(os.path.relpath(target, shown_in)).as_posix()}{anchor})"

    return _CODE_OR_LINK.sub(link, text)


def _relinked_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _relinked(cell.source, path.parent, GENERATED)
    return nbformat.writes(notebook)


def _worked_models():
    yield "# Worked models\n\nThese files are in the folder `models/`, for you to copy and change."
    for path in sorted((ROOT / "models").glob("*.py")):
        text = path.read_text(encoding="utf-8")
        title = ast.get_docstring(ast.parse(text)).splitlines()[0]
        yield f"## {path.name}\n\n{title}\n\n```python\n{text}```"


def _gather(app):
    notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda n: (n.stem != "demo", n))
    for copy in GENERATED.glob("*.ipynb"):
        if not (ROOT / "notebooks" / copy.name).exists():
            copy.unlink()
    for path in notebooks:
        write(path.name, _relinked_notebook(path))
    opening = "# Notebooks\n\nEach is a whole analysis with its outputs. To run one, open it from "
    opening += "the folder `notebooks/`.\n"
    write("notebooks.md", opening + toctree([path.stem for path in notebooks], ":maxdepth: 1"))
    write("models.md", "\n\n".join(_worked_models()) + "\n")
    for name in _OUTSIDE:
        write(name.lower(), _relinked((ROOT / name).read_text(encoding="utf-8"), ROOT, GENERATED))


def _sidebar(index):
    """A toctree for each section of the index, and one for any page that it leaves out."""
    placed = set()
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^- \[[^\]]*\]\(([^)#]+)\.md\)", section, re.M)
        placed.update(pages)
        if pages:
            yield toctree(pages, ":hidden:", f":caption: {section.splitlines()[0]}")
    if others := sorted({path.stem for path in DOCS.glob("*.md")} - placed - {"index"}):
        yield toctree(others, ":hidden:", ":caption: More")


def _read(app, name, source):
    if not name.startswith("generated/"):
        source[0] = _relinked(source[0], DOCS, DOCS)
    if name == "index":
        source[0] += "".join(_sidebar(source[0]))
    if name == "api":
        source[0] += "\n## Every function and class\n" + toctree(
            ["generated/reference/*"], ":glob:", ":maxdepth: 1"
        )


def setup(app):
    app.connect("builder-inited", _gather)
    app.connect("source-read", _read)
    # The index lists pages that it does not name, so it is read again whenever one is added.
    app.connect("env-get-outdated", lambda app, env, added, *_: ["index"] if added else [])
    return {"parallel_read_safe": True}

"""Text files: find the encoding and the separator, then let pandas read the cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from pyro_excursions.errors import InputError, counted, option, quoted
from pyro_excursions.events.reading.formats.heading import (
    LEADING_ROWS,
    Heading,
    Rows,
    find_heading,
    footer_length,
    holds_data,
    table_under,
    text_has_trials_in_rows,
)
from pyro_excursions.events.reading.formats.records import is_json
from pyro_excursions.events.reading.names import kind_of, unit_in
from pyro_excursions.events.reading.objects.matrices import table_of_lines
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.timestamps import is_stamp
from pyro_excursions.events.reading.table import TEXT, Table

# A separator that text does not hold, for files of one column.
_NONE = "\x1f"
# "#N/A" and "#DIV/0!" are spreadsheet cells, not comments.
_COMMENT = re.compile(r"\n[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)([^\n]*)")
_COMMA_NUMBER = re.compile(
    r"[-+]?([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]+)?([eE][-+]?[0-9]+)?"
)
_THOUSANDS = re.compile(r"[-+]?([0-9]{1,3}|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]+)?")
_LONGEST_SAMPLE = 20_000


# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def read_delimited(text: str, options: Options, notes: list[str]) -> Table:
    """The table in CSV, TSV or plain text whose lines end in newlines."""
    check_size(text.count("\n") - LEADING_ROWS, "rows")
    text, comment = _without_comments(text, notes)
    stripped = text.lstrip()
    if not stripped:
        raise InputError("The file is empty, or holds only comments.")
    if is_json(stripped):
        raise InputError("The file looks like JSON with comments or a code fence; remove those.")
    if re.match(r"<[?!a-zA-Z]+[ >]", stripped):
        raise InputError("The file looks like XML or HTML; save the events as CSV.")
    offset = text.count("\n", 0, len(text) - len(stripped))
    text = text[text.rfind("\n", 0, len(text) - len(stripped)) + 1 :].rstrip("\n ")
    del stripped
    lines = [line[:_LONGEST_SAMPLE] for line in islice(_lines(text), LEADING_ROWS)]
    if declared := re.fullmatch(r'"?sep=([,;|\t ])"?', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, comment, options)
    rows = [_cells(line, separator) for line in lines]
    rows = [
        row[:-1] or row if len(line) == _LONGEST_SAMPLE else row
        for line, row in zip(lines, rows, strict=True)
    ]
    heading = find_heading(rows, options)
    if not heading.names and not heading.skipped:
        heading = _with_commented_names(heading, _cells(comment, separator), rows[heading.first])
    if text_has_trials_in_rows(rows, heading, options):
        if heading.names:
            heading = replace(heading, skipped=[*heading.skipped, " ".join(heading.names)])
        body = islice(_lines(text), heading.first, None)
        check_size(text.count("\n") - heading.first, "trials")
        check_size(text.count(separator) // (4 if separator == " " else 1), "rows")
        table = table_of_lines(
            [_train(line, separator) for line in body], "row", notes + heading.notes("line")
        )
        title = " ".join(heading.names)
        table.kind, table.unit = kind_of(title), unit_in(title)
    else:
        text = _without_footer(text, separator, rows[heading.first :], notes)
        del rows[text.count("\n") + 1 :]
        table = _read_table(text, separator, rows, heading, offset, notes)
    table.decimal = "," if separator == ";" else "."
    return table


def _lines(text: str) -> Iterator[str]:
    begin = 0
    while (end := text.find("\n", begin)) >= 0:
        yield text[begin:end]
        begin = end + 1
    yield text[begin:]


def _without_footer(text: str, separator: str, leading: list[list[str]], notes: list[str]) -> str:
    lines = text[-10 * _LONGEST_SAMPLE :].split("\n")[1:][-LEADING_ROWS:]
    if all(line.strip(" \t" + separator) for line in lines):
        return text
    trailing = [_cells(line[:_LONGEST_SAMPLE], separator) for line in lines]
    length = footer_length(leading, trailing, "line", notes)
    return text.rsplit("\n", length)[0].rstrip("\n ")


def _without_comments(text: str, notes: list[str]) -> tuple[str, str]:
    """The text with its comment lines blanked, and the last comment above the data."""
    if not any(sign in text for sign in "#%`") and "//" not in text:
        return text, ""
    text, last, end = "\n" + text, "", 0
    for match in _COMMENT.finditer(text):
        if text[end : match.start()].strip():
            break
        last, end = match[0].strip(), match.end()
    # "#,time" names a column of row numbers.
    if re.match(r"#[,;\t]", last):
        text, last = text.replace(last, last[1:], 1), ""
    if first := _COMMENT.search(text):
        text, count = _COMMENT.subn("\n", text)
        example = quoted(first[0].strip())
        notes.append(f"Skipped {counted(count, 'comment line')}, starting with {example}.")
    return text[1:], last.lstrip("#%/` ")[:_LONGEST_SAMPLE]


def _with_commented_names(heading: Heading, cells: list[str], first_row: list[str]) -> Heading:
    """Take names from a comment, where NumPy's `savetxt` puts them."""
    short = all(len(cell.split()) <= 3 and not re.search("[:=]", cell) for cell in cells)
    if short and len(cells) == len(first_row) and any(map(kind_of, cells)):
        return replace(heading, names=cells)
    return heading


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r" (?=[(\[])", "\u00a0", line.replace("\t", " ").strip())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"The line {quoted(line)} cannot be split into fields.") from error
    return [cell.strip() for cell in cells]


def _unquoted(line: str) -> str:
    return re.sub('"[^"]*"', "", line)


def _train(line: str, separator: str) -> np.ndarray:
    cells = _cells(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return np.array(cells, dtype=object)


def _find_separator(lines: list[str], comment: str, options: Options) -> str:
    filled = [line.strip(" ") for line in lines if line.strip(" \t,;")]
    numeric = [line for line in filled if re.search("[0-9]", line)]
    body = numeric[len(numeric) // 2 :][-50:]

    def splits(separator: str, share: float) -> bool:
        # A semicolon in a remark, say, sets off no number.
        parted = [line for line in body if separator in _unquoted(line)]
        found = sum(holds_data(_cells(line, separator)) for line in parted)
        return found > share * len(body)

    def parts_lists(separator: str) -> bool:
        # The header lacks it, and every line has as many of another separator as the header.
        counts = [{_unquoted(line).count(other) for line in [filled[0], *body]} for other in ",;\t"]
        return separator not in filled[0] and any(len(n) == 1 and n != {0} for n in counts)

    for separator in ";|\t":
        if splits(separator, 0.2) and (separator == "\t" or not parts_lists(separator)):
            return separator
    if splits(",", 0) and _commas_separate(filled, body, comment, options):
        return ","
    stamps = 2 * sum(map(is_stamp, body)) > len(body)
    return " " if splits(" ", 0.2) and not stamps else _NONE


def _commas_separate(filled: list[str], body: list[str], comment: str, options: Options) -> bool:
    """Whether commas part the cells, rather than the decimals or thousands of numbers."""
    titles = [line for line in filled[:-1] if not re.match(r'["\s]*[-+.]?[0-9]', line)]
    header = titles[-1] if titles else comment if kind_of(comment.split(",")[0]) else None
    if all(is_stamp(line.strip('"')) and not re.search(",[0-9]", line) for line in body):
        return False
    body = [*(line for line in filled[:50] if re.fullmatch("[-0-9., ]+", line)), *body]
    decimals = all(
        is_stamp(line)
        or all(_COMMA_NUMBER.fullmatch(word) for word in line.split(" ")[:20] if word)
        for line in body
    )
    thousands = all(_THOUSANDS.fullmatch(line) for line in body)
    if not decimals and not thousands:
        return True
    if header is not None:
        return "," in header.rstrip(",") or header.endswith(",")
    if options.decimal == "," and decimals:
        return False
    if options.decimal or options.column or options.layout or not decimals:
        return True
    example = next(line for line in body if "," in line)
    raise InputError(
        f"The comma in {quoted(example)} could be a decimal mark or part two columns; "
        f"give the decimal mark, ',' or '.', with {option('decimal')}."
    )


def _read_table(
    text: str, separator: str, rows: Rows, heading: Heading, offset: int, notes: list[str]
) -> Table:
    width = max(map(len, [heading.names, *rows[heading.first :]]))
    body = text.split("\n", heading.first)[heading.first :]
    if not body:
        raise InputError("The file has column names but no rows of events.")
    count, offset = body[0].count("\n") + 1, offset + heading.first
    check_size(width, "columns")
    check_size(width * count, "fields")
    if heading.names:
        for at, row in enumerate(rows[heading.first :], offset + 1):
            _check_width(row, heading, separator, at)
    # A row of known width leads, so that pandas expects it. Quotes alone are its way to write NaN.
    lead = ("x" + separator) * (width - 1) + "x\n"
    data = re.sub(rb'\n""(?=\n|$)', b"\nNaN", (lead + body.pop()).encode(errors="replace"))
    try:
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if separator == " " else separator,
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            names=range(width),
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"There are {found[2]} fields at line {int(found[1]) - 1 + offset}, "
                f"but the lines above have {width}."
            ) from error
        raise InputError("The file has a quotation mark that is never closed.") from error
    by_line = len(cells) == count
    first = offset + 1 if by_line else 1
    cells.index = pd.RangeIndex(first, first + len(cells))
    if not by_line:
        notes.append(
            f"Quoted fields run over several lines, so {count:,} hold {len(cells):,} rows."
        )
    return table_under(heading, cells, "line" if by_line else "data row", notes)


def _check_width(row: Sequence[str], heading: Heading, separator: str, line: int) -> None:
    """More cells than names would put values under the wrong ones."""
    if any(row[len(heading.names) :]):
        hint = "; quote fields that hold a comma" if separator == "," else ""
        raise InputError(
            f"There are {len(row)} fields at line {line}, "
            f"but {counted(len(heading.names), 'column name')}{hint}."
        )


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

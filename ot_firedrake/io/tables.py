"""Read an image from a table of numbers, in the dialects that spreadsheets and data frames write."""

import codecs
import csv
import re
from typing import NamedTuple

import numpy as np

from ot_firedrake.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_INDEX_NAMES = {"", "#", "id", "index", "row", "unnamed: 0", "y"}
NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(data: bytes, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the (H, W) numbers in a CSV file's bytes, and notes on what was left out."""
    lines = re.split(r"\r\n|\r|\n", decode(data).translate(SPELLINGS))
    delimiter = find_delimiter(lines)
    rows = _split(lines, delimiter)
    body = [index for index, row in enumerate(rows) if _is_data(row.cells)]
    if not body:
        raise InputError(f"{name} holds no rows of numbers; give one row of pixel values on each line")
    header = rows[body[0] - 1].cells if body[0] else None
    notes = [f"left out line {row.line}, which is text" for row in rows[: body[0]] + rows[body[-1] + 1 :]]
    rows = rows[body[0] : body[-1] + 1]

    if len(rows) > 1 and rows[0].cells[0] == "" and _counts(rows[0].cells[1:]) and rows[1].cells[0] != "":
        notes.append(f"left out line {rows[0].line}, which numbers the columns")
        header, rows = rows[0].cells, rows[1:]
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{name} has {len(row.cells)} values on line {row.line} but {width} on line {rows[0].line}; "
                "every row needs one number for each pixel"
            )
    if delimiter and header is not None and len(header) > width > 2 and all(header):
        raise InputError(f"{name} names {len(header)} columns but has values in {width}; fill or delete the others")
    if header is not None and len(header) not in (width, width - 1):
        header = None  # a title

    first_column = [row.cells[0] for row in rows]
    named_index = header is not None and (len(header) < width or header[0].lower() in _INDEX_NAMES)
    labelled = not any(NUMBER.fullmatch(cell) or cell.lower() in _MISSING for cell in first_column)
    if labelled or (named_index and (_counts(first_column) or (header is not None and header[0] == ""))):
        notes.append("left out the first column, which labels the rows")
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    elif width > 1 and _looks_like_numbering(first_column, [row.cells[1] for row in rows]):
        raise InputError(
            f"the first column of {name} counts {first_column[0]}, {first_column[1]}, ..., so it may be row numbers "
            "or pixels; delete it if it is row numbers, or save the image as .npy"
        )
    if header is None and len(rows) > 1 and _looks_like_numbering(rows[0].cells, rows[1].cells):
        raise InputError(
            f"line {rows[0].line} of {name} counts {rows[0].cells[0]}, {rows[0].cells[1]}, ..., so it may be column "
            "numbers or pixels; delete it if it is a header, or save the image as .npy"
        )
    return to_numbers(rows, delimiter, name), tuple(f"{name}: {note}" for note in notes)


def decode(data: bytes) -> str:
    """Return the text in a file's bytes, whichever encoding a spreadsheet gave it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if data.count(0) > len(data) // 3:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8-sig").rstrip("\x1a")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace").rstrip("\x1a")  # code pages agree on digits


def find_delimiter(lines: list[str]) -> str | None:
    """Return what separates the cells of most lines that have digits; None stands for runs of blanks."""
    lines = [line.strip() for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[:: max(1, len(lines) // 20)]]
    for delimiter in ";|\t":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter if delimiter != "\t" or not any(",\t" in line for line in sample) else ","
    # "0,5 0,25 1" has decimal commas between blanks, whereas "1 000,2 000,3 000" has blanks inside numbers.
    spaced = sum(bool(re.search(r"\d +-?\d", line)) and not re.search(r",\S*,|, ", line) for line in sample)
    grouped = all(re.fullmatch(r"-?\d{1,3}( \d{3})*(\.\d+)?", cell) for line in sample for cell in line.split(","))
    if 2 * spaced > len(sample) and not grouped:
        return None
    return "," if 2 * sum("," in line for line in sample) > len(sample) else None


def _split(lines: list[str], delimiter: str | None) -> list[Row]:
    """Return the rows that hold something, without empty margins to the left and right."""
    rows = []
    for number, line in enumerate(lines, start=1):
        if re.match(r'\s*#(?![A-Z/0]+[!?,;\t])(?![,;\t])|"?sep=."?\s*$', line):
            continue  # a comment or Excel's hint, but not an error value such as #N/A
        line = line if delimiter else " ".join(line.split())
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    margins = [next(index for index, cell in enumerate(row.cells) if cell) for row in rows if _is_data(row.cells)]
    margin = min(margins, default=0)
    return [Row(row.line, row.cells[margin:] or row.cells) for row in rows]


def _is_data(cells: list[str]) -> bool:
    """Tell a row of pixels, even a faulty one, from a title, a header or a footnote."""
    filled = [cell for cell in cells if cell]
    numbers = sum(bool(NUMBER.fullmatch(cell)) or cell.lower() in _MISSING for cell in filled[:16])
    return 2 * numbers > len(filled[:16])


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1))


def _looks_like_numbering(cells: list[str], neighbours: list[str]) -> bool:
    """Whether a line counts 0, 1, 2, ... while the next one is no such ramp."""
    if len(cells) < 4 or not _counts(cells):
        return False
    try:
        return not np.allclose(np.diff(np.array(neighbours, float), 2), 0)
    except ValueError:
        return True


def to_numbers(rows: list[Row], delimiter: str | None, name: str) -> np.ndarray:
    if delimiter != ";":  # beside semicolons, a point may be a thousands separator
        try:
            return np.array([row.cells for row in rows], float)
        except ValueError:
            pass
    for row in rows:
        for column, cell in enumerate(row.cells, start=1):
            if not NUMBER.fullmatch(cell):
                found = f"{cell[:30]!r}, which is not a number," if cell else "an empty cell"
                raise InputError(
                    f"{name} has {found} on line {row.line}, column {column}; put a number there, or NaN for missing"
                )
    decimal = decimal_mark(rows, delimiter, name)
    separators = "' " + ("," if decimal == "." else ".")
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{separators}]\d{{2,3}})*[{separators}]\d{{3}}(?:[{decimal}]\d*)?")
    plain = str.maketrans(decimal, ".", separators)

    def convert(cell: str, line: int) -> float:
        if cell.count(decimal) > 1 or (any(mark in cell for mark in separators) and not grouped.fullmatch(cell)):
            raise InputError(
                f"{name} has {cell[:30]!r} on line {line}, which does not fit its decimal mark {decimal!r}; "
                "write every number the same way"
            )
        return float(cell.translate(plain))

    return np.array([[convert(cell, row.line) for cell in row.cells] for row in rows])


def decimal_mark(rows: list[Row], delimiter: str | None, name: str) -> str:
    """Find a number that settles whether the point or the comma is the decimal mark."""
    doubtful = None
    for row in rows:
        for cell in row.cells:
            marks = re.findall("[.,]", cell)
            if len(marks) > 1 and len(set(marks)) == 1:
                return "." if marks[0] == "," else ","
            if marks and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return marks[-1]
            if marks and (marks[0] == "," or delimiter == ";"):
                doubtful = doubtful or (cell, row.line)
    if doubtful:
        raise InputError(
            f"{name} has {doubtful[0]!r} on line {doubtful[1]}, where the mark may separate decimals or thousands; "
            "save it with commas between cells, decimal points and no thousands separators"
        )
    return "."

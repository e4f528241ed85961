"""Tables of points. Their other columns, and any text around them, are kept as they are."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.atomic import atomic_write, writing
from ot_firedrake.io.formats import describe
from ot_firedrake.io.tables import NUMBER, SPELLINGS, Row, decimal_mark, decode, find_delimiter, to_numbers

_AXIS_WORDS = {"x": "x", "y": "y", "z": "z", "col": "x", "column": "x", "row": "y"}
_SUMMARIES = {"total", "sum", "mean", "average"}
_LENGTH_UNITS = {"mm", "cm", "nm", "um", "\N{GREEK SMALL LETTER MU}m", "micron", "microns"}


@dataclass(frozen=True, eq=False)
class PointTable:
    """A table with a point on each row.

    Attributes
    ----------
    points : (n, d) array
    rows
        Every row of the file, as text.
    places, columns
        Which rows hold the points, and which of their cells x, y and perhaps z.
    delimiter, decimal
        What separates the cells, and a number's whole part from its fraction.
    """

    points: np.ndarray
    rows: list[Row]
    places: list[int]
    columns: list[int]
    delimiter: str
    decimal: str

    def write(self, path: Path, points: np.ndarray) -> None:
        """Write the same table with other points, atomically."""
        rows = [list(row.cells) for row in self.rows]
        for place, point in zip(self.places, points, strict=True):
            for column, value in zip(self.columns, point, strict=True):
                rows[place][column] = f"{value:.10g}".replace(".", self.decimal)
        # Without a byte-order mark, a spreadsheet would garble the accents in other columns.
        encoding = "utf-8" if all(cell.isascii() for cells in rows for cell in cells) else "utf-8-sig"
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
                csv.writer(file, delimiter=self.delimiter, lineterminator="\n").writerows(rows)


def read_points(path: Path, dimension: int) -> PointTable:
    """Read the columns that a header names x, y and z; or, without those names, the only columns of numbers."""
    name, letters = describe(path), "xyz"[:dimension]
    advice = f"give {', '.join(letters)} of one point on each line"
    try:
        rows, delimiter = _rows(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read the points in {name}: {error.strerror}") from error
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{name} is not a table; {advice}") from error
    filled = [place for place, row in enumerate(rows) if _is_filled(row)]
    numeric = [place for place in filled if len(_numeric_columns(rows[place])) >= dimension]
    header, columns = -1, []
    for place, row in enumerate(rows[: numeric[0] if numeric else None]):
        names = row.cells[1:] if delimiter is None and row.cells[:1] == ["#"] else row.cells  # as NumPy writes them
        if named := _named_columns(names, letters, name):
            header, columns = place, named
    if not columns and numeric:
        header, columns = numeric[0] - 1, _numeric_columns(rows[numeric[0]])
        _require_only_points(rows, [place for place in filled if place <= header], columns, letters, name)

    def coordinates(row: Row) -> Row:
        return Row(row.line, [_plain(row.cells[column]) if column < len(row.cells) else "" for column in columns])

    def is_footnote(row: Row) -> bool:
        is_summary = any(_plain(cell).lower() in _SUMMARIES for cell in row.cells)
        return is_summary or not any(map(NUMBER.fullmatch, coordinates(row).cells))

    places = [place for place in filled if place > header and not _repeats(rows, place, header)]
    while places and is_footnote(rows[places[-1]]):
        places.pop()
    if not places:
        raise InputError(f"{name} holds no points; {advice}")
    cells = [coordinates(rows[place]) for place in places]
    _require_numbers(cells, letters, name)
    _require_aligned(rows, places, header, name)
    points = to_numbers(cells, delimiter, name)
    decimal = decimal_mark(cells, delimiter, name)
    return PointTable(points, rows, places, columns, delimiter or " ", decimal)


def _rows(text: str) -> tuple[list[Row], str | None]:
    """Return every row, and the delimiter; None stands for runs of blanks."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\r\n"))
    delimiter = find_delimiter([line for line in lines if len(re.findall(r"\d+", line)) > 1] or lines)  # no titles
    if delimiter is None:
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter or " ", skipinitialspace=True)
    return [Row(reader.line_num, cells) for cells in reader], delimiter


def _plain(cell: str) -> str:
    return cell.translate(SPELLINGS).strip()


def _is_filled(row: Row) -> bool:
    """Whether a row is neither empty nor a comment. A label such as #3, or a spreadsheet's #N/A, is no comment."""
    if not any(map(_plain, row.cells)):
        return False
    first = row.cells[0]
    return not (re.match(r"#(\s|$)|sep=", first) or (first.startswith("#") and not _numeric_columns(row)))


def _numeric_columns(row: Row) -> list[int]:
    return [column for column, cell in enumerate(row.cells) if NUMBER.fullmatch(_plain(cell))]


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", cell).casefold())


def _named_columns(cells: list[str], letters: str, name: str) -> list[int]:
    """The columns of the coordinates, if a row names them all: ``x``, ``X (px)``, ``POSITION_X`` or ``column``."""
    columns = []
    for letter in letters:
        exact = [column for column, cell in enumerate(cells) if _plain(cell).lower() == letter]
        among = [column for column, cell in enumerate(cells) if letter in map(_AXIS_WORDS.get, _words(cell))]
        columns.append(exact or among)
    if not all(columns) or len({found[0] for found in columns}) < len(letters):
        return []
    for letter, found in zip(letters, columns, strict=True):
        if len(found) > 1:
            names = " and ".join(repr(cells[column]) for column in found[:2])
            raise InputError(f"{name} has both {names}; name only the column to move {letter}")
        if _LENGTH_UNITS & set(_words(cells[found[0]])):
            raise InputError(f"{name} has the column {cells[found[0]]!r}, but points are in pixels; convert them")
    return [found[0] for found in columns]


def _require_only_points(rows: list[Row], above: list[int], columns: list[int], letters: str, name: str) -> None:
    """Without all their names, the coordinates must be the only numbers, and nothing may hint at another order."""
    advice = f"name the coordinates {', '.join(letters)} in a header"
    if len(columns) != len(letters):
        raise InputError(f"{name} has {len(columns)} columns of numbers, for points with {len(letters)}; {advice}")
    for row in (rows[place] for place in above[-1:] if len(rows[place].cells) > max(columns)):
        for cell in (row.cells[column] for column in columns):
            if NUMBER.fullmatch(_plain(cell)):
                _require_numbers([Row(row.line, [_plain(row.cells[column]) for column in columns])], letters, name)
            if {*_AXIS_WORDS, "axis", "centroid"} & set(_words(cell)):  # the last two count from the slowest axis
                raise InputError(f"{name} has the column {cell!r}, but not all of {', '.join(letters)}; {advice}")


def _repeats(rows: list[Row], place: int, header: int) -> bool:
    """Whether a row is the header again, as in files that were joined."""
    return header >= 0 and rows[place].cells == rows[header].cells


def _require_numbers(rows: list[Row], letters: str, name: str) -> None:
    for row in rows:
        for letter, cell in zip(letters, row.cells, strict=True):
            if not NUMBER.fullmatch(cell):
                found = repr(cell[:30]) if cell else "nothing"
                raise InputError(f"{name} has {found} for {letter} on line {row.line}; put a number there, or NaN")


def _require_aligned(rows: list[Row], places: list[int], header: int, name: str) -> None:
    """A row with more cells than the header has a delimiter inside a cell, which would shift the coordinates."""
    width = len(rows[header if header >= 0 and len(rows[header].cells) > 1 else places[0]].cells)
    for row in (rows[place] for place in places):
        if any(map(_plain, row.cells[width:])):
            raise InputError(
                f"{name} has {len(row.cells)} cells on line {row.line}, but {width} columns; "
                "name every column, and put quotes round a cell that holds the delimiter"
            )

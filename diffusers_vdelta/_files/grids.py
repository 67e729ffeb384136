"""A grid of shares, as a spreadsheet saves it or a person types it."""

import csv
import json
import math
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .writing import PathLike

SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_BYTES, _MAX_CELLS = 1 << 26, 1 << 20
_TOO_MANY = f"it is beyond the limit of {_MAX_CELLS:,} cells. Use a coarser grid."
# Full-width characters, the minus sign and no-break spaces, as ASCII.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN |= {0x2212: ord("-"), 0x2019: ord("'")} | dict.fromkeys((0xA0, 0x202F, 0x3000), ord(" "))
_NOT_A_ROW = re.compile(r'```|"?#(\s|$)|"?sep=.', re.IGNORECASE)
_NO_VALUE = re.compile(r"#.*|[+-]?(nan|inf|infinity)|n/?a|null|none|-+|.*\d.*[\d%]", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"([+-]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d*))(?:[{mark}](\d*))?"
        r"([eE][+-]?\d+)?( ?%)?"
    )
    for mark, group in (".,", ",.")
}


class _Cell(NamedTuple):
    line: int
    column: int
    text: str

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}"


def is_grid_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in SUFFIXES and not Path(path).is_dir()


def read_grid(path: PathLike) -> np.ndarray:
    """(rows, columns) finite, non-negative float64 from a CSV or TSV file.

    Empty margins, comments, and a title or a row of headings above the numbers are passed over.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file. Check the path.")
    try:
        lines = _lines(Path(path))
        separator = _separator(lines)
        rows = _trimmed(_rows(lines, separator))
        cells = [cell for row in rows for cell in row]
        return np.reshape(_values(cells, separator), (len(rows), -1))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read the grid in {path}: {error}") from error


def _lines(path: Path) -> list[str]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"it is beyond the limit of {_MAX_BYTES:,} bytes. Use a coarser grid.")
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # every legacy code page spells numbers alike
    if "\0" in text:
        raise ValueError("it is not text. Export it from the spreadsheet as CSV.")
    text = text if text.isascii() else text.translate(_PLAIN)
    _check_size(text)
    return text.splitlines()


def _check_size(text: str) -> None:
    """Count cells before any is parsed, with room for headings and for empty margins."""
    separator = _separator(text[: 1 << 16].splitlines())
    filled = re.finditer(rf"[^{re.escape(separator)}\r\n]+", text)
    if sum(map(text.count, "\t;,\r\n\v\f")) > 16 * _MAX_CELLS or any(
        islice(filled, _MAX_CELLS + (1 << 12), None)
    ):
        raise ValueError(_TOO_MANY)


def _separator(lines: list[str]) -> str:
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return declared[1]
    rows = [line.strip() for line in lines if not _NOT_A_ROW.match(line)]
    numeric = [row for row in rows if not re.search(r"[^\W\deE]", row) and re.search(r"\d", row)]
    text = "".join(numeric or rows)
    return next((mark for mark in "\t;, " if mark in text), "\t" if "\t" in "".join(lines) else ",")


def _rows(lines: list[str], separator: str) -> list[list[_Cell]]:
    """The filled cells of each row. A row that has none keeps one empty cell."""
    rows = []
    for number, line in enumerate(lines, 1):
        if line.strip(" ") and not _NOT_A_ROW.match(line):
            texts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            cells = [_Cell(number, i, t.strip()) for i, t in enumerate(texts, 1) if t.strip()]
            rows.append(cells or [_Cell(number, 1, "")])
    return rows


def _is_heading(row: list[_Cell]) -> bool:
    """Words alone. A row of spreadsheet errors, or of mistyped numbers, is not a heading."""
    return not any(
        _NO_VALUE.fullmatch(cell.text) or _number(cell.text, ".") is not None for cell in row
    )


def _trimmed(rows: list[list[_Cell]]) -> list[list[_Cell]]:
    """The smallest rectangle that holds the numbers."""
    filled = [i for i, row in enumerate(rows) if any(cell.text for cell in row)]
    numeric = [i for i in filled if not _is_heading(rows[i])]
    if not numeric:
        raise ValueError("it holds no numbers. Type one share for each block, a row a line.")
    one_column = sum(bool(cell.text) for cell in rows[numeric[0]]) == 1  # a typo, or a title?
    rows = rows[filled[0] if one_column else numeric[0] : filled[-1] + 1]
    used = [cell.column for row in rows for cell in row if cell.text]
    columns = range(min(used), max(used) + 1)
    if len(rows) * len(columns) > _MAX_CELLS:
        raise ValueError(_TOO_MANY)
    found = ((row[0].line, {cell.column: cell for cell in row}) for row in rows)
    return [[cells.get(i) or _Cell(line, i, "") for i in columns] for line, cells in found]


def _number(text: str, mark: str) -> float | None:
    """With `mark` as the decimal mark, and the other one between thousands."""
    match = _NUMBER[mark].fullmatch(text)
    if not match or not re.search(r"\d", match[1] + (match[2] or "")):
        return None
    whole, fraction, exponent, percent = match.groups("")
    return float(f"{re.sub('[^0-9+-]', '', whole)}.{fraction}{exponent}") / (100 if percent else 1)


def _values(cells: list[_Cell], separator: str) -> np.ndarray:
    """One decimal mark serves the whole file: the only one with which every cell is a number."""
    has_commas = any("," in cell.text for cell in cells)
    marks = "." if separator in ", " and not has_commas else ".,"
    readings = np.array([[_number(cell.text, mark) for cell in cells] for mark in marks], float)
    for cell, values in zip(cells, readings.T.tolist(), strict=True):
        if not any(0 <= value < math.inf for value in values):
            raise ValueError(
                f"{cell} holds {cell.text[:40]!r}, which is not a number from 0. Type a share "
                "there, or delete its row or column if that holds labels."
                if cell.text
                else f"{cell} is empty. Type a share there (0 for no light), so that all rows "
                "are equally long, and leave out the labels of rows and columns."
            )
    whole = [values for values in readings if np.isfinite(values).all()]
    if not whole:
        comma, point = (cells[np.isfinite(values).argmin()] for values in readings)
        raise ValueError(
            f"{comma} holds {comma.text!r}, with a decimal comma, but {point} holds "
            f"{point.text!r}, with a decimal point. Use one of the two throughout."
        )
    first, last = min(whole, key=np.sum), max(whole, key=np.sum)
    if not np.allclose(first * last.sum(), last * first.sum(), rtol=1e-9, atol=0):  # other shares
        i = np.argmax(first != last)
        low, high = sorted((first[i], last[i]))
        raise ValueError(
            f"{cells[i]} holds {cells[i].text!r}, which may mean {low:g} or {high:g}. Write "
            f"{low:.4f} or {high:.0f}."
        )
    return first

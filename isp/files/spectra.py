"""Spectral curves from CSV, as spreadsheets and datasheet digitisers write them."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..model.spectra import Spectra
from ..support import limits
from ..support.errors import IspError
from .text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?%?", re.ASCII)
_SHORTEST = 100  # nm


def read_spectra(path: Path) -> Spectra:
    """The first column is wavelength, in nm or µm; the row above the numbers names the rest."""
    text = read_text(path, limits.TEXT_BYTES, fallback="cp1252").replace("\u2212", "-")
    try:
        rows = max((_rows(text, delimiter) for delimiter in ";\t, "), key=_count_numeric)
    except csv.Error as error:
        raise IspError(f"{path}: not a CSV table: {error}. Export it again.") from None
    numeric = [index for index, (_, cells) in enumerate(rows) if _is_numeric(cells)]
    if len(numeric) < 2:
        raise IspError(
            f"{path}: found no table. Give a row per wavelength: nm, then one number per curve, "
            "and no column of text."
        )
    width = len(rows[numeric[0]][1])
    # The table starts at the first wavelength, even if that row has a bad cell.
    first = next(n for n, (_, c) in enumerate(rows) if len(c) > 1 and _NUMBER.fullmatch(c[0]))
    above = [cells for _, cells in rows[:first] if len(cells) >= max(width - 1, 2)]
    # A row of units repeats itself, and a row of names does not.
    named = [cells for cells in above if len(set(cells[1:])) == len(cells) - 1]
    header = (named or above or [[]])[-1]
    names = header[1 - width :] if header else [str(n) for n in range(1, width)]
    width = max(width, len(header))
    body = [row for row in rows[first:] if row[1] != header]
    while not re.match(r"[-+.,]?\d", body[-1][1][0]):
        body.pop()  # notes under the table
    table = np.array([_numbers(cells, width, f"{path}:{line}") for line, cells in body])
    table = np.unique(table, axis=0)
    wavelengths = table[:, 0] * (1000 if table[-1, 0] < 20 else 1)
    if wavelengths[0] < _SHORTEST:
        raise IspError(
            f"{path}: {wavelengths[0]:g} nm is no wavelength of light. Put wavelengths in the "
            "first column, all in nm or all in µm, with no thousands separator."
        )
    if repeated := wavelengths[1:][np.diff(wavelengths) == 0].tolist():
        raise IspError(f"{path}: {repeated[0]:g} nm appears twice with other values. Remove one.")
    if len(names) != width - 1:
        raise IspError(f"{path}: {width - 1} curves have {len(names)} names. Name each column.")
    return Spectra(wavelengths, tuple(names), table[:, 1:])


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Line numbers and cells, without blank rows, comments and empty outer columns."""
    reader = csv.reader(text.split("\n"), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for row in reader:
        cells = [cell.strip() for cell in row]
        filled = [index for index, cell in enumerate(cells) if cell]
        if filled and not (cells[0].startswith("#") and len(filled) == 1):
            rows.append((reader.line_num, cells[filled[0] : filled[-1] + 1]))
    return rows


def _is_numeric(cells: list[str]) -> bool:
    return len(cells) > 1 and all(_NUMBER.fullmatch(cell) for cell in cells)


def _count_numeric(rows: list[tuple[int, list[str]]]) -> int:
    return sum(_is_numeric(cells) for _, cells in rows)


def _numbers(cells: list[str], width: int, where: str) -> list[float]:
    if len(cells) != width:
        raise IspError(f"{where}: {len(cells)} values where the table has {width}. Fill the row.")
    numbers = []
    for cell in cells:
        number = float(cell.rstrip("%").replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(number):
            raise IspError(f"{where}: {cell!r} is not a number. Correct it or remove the row.")
        numbers.append(number / 100 if cell.endswith("%") else number)
    return numbers

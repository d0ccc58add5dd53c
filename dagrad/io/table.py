"""Delimited text, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

from dagrad.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "m", "-", "--", "?"}
_SENTINELS = (-9999, -9999.9, -99999, -999.9)
_HEADER_WITHIN = 50  # lines


def plain(name: str) -> str:
    """A column's name without case, spacing or a unit: `Latitude (°N)` is `latitude`."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"[(\[].*[)\]]\s*$", "", name).strip(" \t#").casefold())


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" not in raw:
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            return raw.decode("cp1252", errors="replace")
    guess = charset_normalizer.from_bytes(raw, cp_isolation=["utf_16_le", "utf_16_be"]).best()
    if guess is None or "\n" not in str(guess):
        raise InputError(f"{path} is not a text table; save the observations as CSV.")
    return str(guess)


class Table:
    """Cells as text. The header is the first line that has one of the names in `landmark`."""

    def __init__(self, path: Path, landmark: Iterable[str]) -> None:
        self.path, lines = path, io.StringIO(_decode(path), newline=None).readlines()
        start, self.delimiter = _find_header(lines, set(landmark))
        reader = csv.reader(
            lines[start:], delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        try:
            rows = [(start + reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(
                f"{path}, line {start + reader.line_num}: {error}. Is a quote left open?"
            ) from None
        rows = [(line, row) for line, row in rows if any(row)]
        if not rows:
            raise InputError(f"{path} is empty; it needs a header and at least one observation.")
        self.names = rows[0][1]
        while not self.names[-1]:
            self.names.pop()
        self.lines, self.rows, width = [], [], len(self.names)
        has_units = len(rows) > 2 and not any(re.match(r"[-+−.]?\d", cell) for cell in rows[1][1])
        for line, row in rows[1 + has_units :]:
            if row[:width] == self.names or (row[0].startswith("#") and len(row) != width):
                continue
            if any(row[width:]):
                raise InputError(
                    f"{path}, line {line}: {len(row)} cells under {width} headings. "
                    f"Put quotes round any cell that holds {self.delimiter!r}."
                )
            if len(row) < width and line == len(lines) and not lines[-1].endswith("\n"):
                raise InputError(f"{path} stops in the middle of line {line}; is it cut short?")
            self.lines.append(line)
            self.rows.append(row + [""] * (width - len(row)))

    def find(self, *aliases: str) -> int | None:
        """The column with the first of these names that the table has."""
        for alias in aliases:
            for spelling in (str, plain):
                found = [
                    i for i, name in enumerate(self.names) if spelling(name) == spelling(alias)
                ]
                if len(found) > 1:
                    raise InputError(f"{self.path} has {len(found)} columns {alias!r}; rename one.")
                if found:
                    return found[0]
        return None

    def require(self, *aliases: str) -> int:
        if (column := self.find(*aliases)) is None:
            raise InputError(
                f"{self.path} has no column {aliases[0]!r}. "
                f"Its columns are: {', '.join(self.names):.600}."
            )
        return column

    def text(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def _filled(self, column: int) -> list[str | None]:
        return [None if cell.casefold() in _MISSING else cell for cell in self.text(column)]

    def _unreadable(self, column: int, row: int, kind: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}: {self.rows[row][column]!r:.60} in column "
            f"{self.names[column]!r} is not {kind}. Correct it, or leave it empty."
        )

    def numbers(self, column: int) -> np.ndarray:
        cells = self._filled(column)
        # `1,013.2` shows that commas group thousands; `1.013,2` or `13,2`, that they are decimal.
        marks = [cell for cell in cells if cell and "," in cell]
        decimal = any(not re.fullmatch(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", c) for c in marks)
        dotted = any(cell and "." in cell for cell in cells)
        decimal = decimal or (not dotted and self.delimiter == ";")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell is None:
                continue
            if "," in cell:
                cell = cell.replace(".", "").replace(",", ".") if decimal else cell.replace(",", "")
            try:
                values[row] = float(
                    cell.replace("−", "-").replace("\xa0", "").replace("\u202f", "")
                )
            except ValueError:
                raise self._unreadable(column, row, "a number") from None
        return np.where(np.isin(values, _SENTINELS), np.nan, values)

    def times(self, column: int, clock: int | None = None) -> np.ndarray:
        """UTC times, with the time of day in a second column if `clock` is given."""
        cells = self._filled(column)
        if clock is not None:
            cells = [
                a and b and f"{a} {b}" for a, b in zip(cells, self._filled(clock), strict=True)
            ]
        codes, distinct = pd.factorize(pd.Series(cells, dtype=object))
        parsed = self._parse_times(pd.Index(distinct), self.names[column])
        if (unread := np.flatnonzero(np.isnat(parsed))).size:
            row = int(np.argmax(codes == unread[0]))
            raise self._unreadable(column, row, "a time such as 2024-01-31T12:00Z")
        return np.append(parsed, np.datetime64("NaT", "s"))[codes]

    def _parse_times(self, cells: pd.Index, name: str) -> np.ndarray:
        def parse(**options: object) -> np.ndarray:
            with warnings.catch_warnings(action="ignore"):
                times = pd.to_datetime(cells, utc=True, errors="coerce", **options)  # type: ignore
            return times.tz_localize(None).to_numpy().astype("M8[s]")

        matches = [re.match(r"(\d\d?)([./-])(\d\d?)\2\d\d", cell) for cell in cells]
        pairs = np.array([(int(m[1]), int(m[3])) for m in matches if m]).reshape(-1, 2)
        if not len(pairs):
            iso = parse(format="ISO8601")
            return (
                np.where(np.isnat(iso), parse(format="mixed"), iso) if np.isnat(iso).any() else iso
            )
        dotted = any(m and m[2] == "." for m in matches)
        if pairs.max() <= 12 and (pairs[:, 0] != pairs[:, 1]).any() and not dotted:
            raise InputError(
                f"{self.path}: day and month cannot be told apart in column {name!r} "
                f"({cells[0]}). Write the year first, as in 2024-01-31T12:00Z."
            )
        return parse(format="mixed", dayfirst=bool(pairs[:, 1].max() <= 12))


def _find_header(lines: list[str], landmark: set[str]) -> tuple[int, str]:
    for start, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in ",;\t| ":
            cells = [plain(cell.strip().strip('"')) for cell in line.split(delimiter)]
            # A title may mention latitude too, but is not as wide as the rows below it.
            below = next((row for row in lines[start + 1 : start + 9] if row.strip()), line)
            if len(cells) > 1 and landmark & set(cells) and delimiter in below:
                return start, delimiter
    first = next((line for line in lines if line.strip()), "")
    return 0, max(",;\t|", key=first.count)

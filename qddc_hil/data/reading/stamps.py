"""The time column of a log: which one it is, its unit, and dates and clock times as seconds."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from datetime import date
from functools import lru_cache, partial

import numpy as np

from qddc_hil.arrays import Array
from qddc_hil.data.logs.log import SAME_PERIOD
from qddc_hil.data.tables.numerals import missing, values
from qddc_hil.data.tables.table import Table
from qddc_hil.errors import InputError
from qddc_hil.options import option

DATE_ORDERS = ("dmy", "mdy", "ymd")

_TIME_WORDS = {"time", "timestamp", "datetime", "date", "stamp", "elapsed", "epoch", "clock"}
_TIME_WORDS |= {"zeit", "datum", "uhrzeit", "tiempo", "tempo", "tijd", "uptime", "runtime"}
_COUNT_WORDS = {"tick", "ticks", "step", "sample", "index", "frame", "seq", "k", "n"}
_UNITS = {
    word: seconds
    for words, seconds in (
        ("ns nsec nanos nanoseconds", 1e-9),
        ("us μs usec micros microseconds", 1e-6),
        ("ms msec millis milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("day days", 86400.0),
    )
    for word in words.split()
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?:[.,:](?P<part>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?:z\b|utc|gmt)?\s*"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_DURATION = re.compile(r"\s*([-+]?[\d.,]*\d(?:e[-+]?\d+)?)\s*([^\W\d_]+)\s*")
_TRIED = 100  # so many cells show whether a column has units
_UNIX_DAY = date(1970, 1, 1).toordinal()
_UNIX_SERIAL = 25_569  # the same day, as a spreadsheet numbers it


def read_time(
    table: Table,
    name: str | None,
    used: Collection[int],
    date_order: str | None,
    dt: float | None,
    dated: bool = False,
) -> tuple[Array, bool]:
    """Return each row's time, and whether it is in seconds rather than a mere count.

    ``name`` is the time column; None looks for one among those not ``used``, and "none" takes
    the rows as evenly spaced. Then a line that is skipped still counts as a gap. If the period
    ``dt`` is known, numbers with no unit are a count; otherwise they are seconds. Dates count
    from the first row's day; if ``dated``, from 1970, so that those of two files compare.
    """
    spare = [j for j in range(len(table.headers[0])) if j not in used]
    if name is None:
        columns = [j for j in spare if _names_time(table.labels(j), j)]
    else:
        columns = [] if name == "none" else table.need(name)[:1]
    if name is None and not columns:
        counts = [j for j in spare if j == 0 or " ".join(words_in(table.labels(j))) in _COUNT_WORDS]
        for j in counts:
            cells = table.text(j)
            if cells is not None and _CLOCK.search(cells[0]):
                return _stamps(table, cells, j, date_order, dated), True
            if cells is not None and (seconds := _durations(cells)) is not None and _rises(seconds):
                return seconds, True
            if cells is None and _rises(count := table.numbers([j])[:, 0]):
                table.notes.append(
                    f"gaps are judged by column {table.headers[0][j] or j + 1!r}, whose unit is "
                    f"unknown; name a time column with {option('time')}"
                )
                return count, False
        table.notes.append(
            "no time column was found, so the rows are taken as evenly spaced, with no gaps; "
            f"name one with {option('time')}"
        )
    if not columns:
        return table.lines.astype(np.float64), False
    texts = {j: table.text(j) for j in columns}
    days = [j for j, cells in texts.items() if cells and not any(":" in cell for cell in cells)]
    column = next((j for j in columns if j not in days), columns[0])
    if (cells := texts[column]) is not None:
        if (seconds := _durations(cells)) is not None:
            for row in np.flatnonzero(np.isnan(seconds)).tolist():
                if not missing(cells[row]):
                    raise InputError(
                        f"{_where(table, cells, column, row)} is not one number with a unit of time"
                    )
            return seconds, True
        if days and column not in days:
            cells = [f"{day} {at}" for day, at in zip(texts[days[0]] or (), cells, strict=True)]
        return _stamps(table, cells, column, date_order, dated), True
    time, words = table.numbers([column])[:, 0], words_in(table.labels(column))
    time = np.where(np.isfinite(time), time, np.nan)
    unit = next((_UNITS[word] for word in words if word in _UNITS), None)
    if unit is None and _COUNT_WORDS & set(words):
        return time, False
    if unit is None and dt is not None:
        steps = np.diff(time)
        step = np.median(steps[steps > 0]) if (steps > 0).any() else dt
        if abs(step - dt) > SAME_PERIOD * dt:
            table.step_note = (
                f"column {table.headers[0][column]!r} steps by {step:g} and has no unit, so it "
                f"only shows the gaps, and the period is the {dt:g} s of {option('dt')}; if the "
                f"column is in seconds, leave {option('dt')} out"
            )
            table.notes.append(table.step_note)
        return time, False
    # With no unit, only its size tells a Unix time in seconds from one in ms, µs or ns.
    size = np.nanmin(time, initial=np.inf)
    epoch = next((1 / per for per in (1e3, 1e6, 1e9) if 1e9 < size / per < 5e9), 1.0)
    if unit is None and 36_526 < size < 73_051 and np.nanmax(time) - size < 1e-3 * len(time):
        table.notes.append(
            f"column {table.headers[0][column]!r} is read as a spreadsheet's dates, in days; if it "
            f"is not, give the period with {option('dt')}"
        )
        unit = _UNITS["day"]
        time = time - _UNIX_SERIAL if dated else time
    return time * (unit or epoch), True


def is_clock(table: Table, column: int) -> bool:
    """Return whether a column is a time or a counter, by its name or because it comes first."""
    labels = table.labels(column)
    if _names_time(labels, column) or " ".join(words_in(labels)) in _COUNT_WORDS:
        return True
    if column:
        return False
    if (cells := table.text(column)) is not None:
        return _CLOCK.search(cells[0]) is not None
    try:
        return _rises(table.numbers([column])[:, 0])
    except InputError:
        return False


def words_in(labels: Sequence[str]) -> list[str]:
    """Return the words of a column's names, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(labels))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _names_time(labels: Sequence[str], column: int) -> bool:
    for row, label in enumerate(labels):
        words = words_in([label])
        # A capital T is a temperature, unless it comes first and has no other unit.
        letter = re.match(r"t\b|t_", label.lower() if column == 0 else label) is not None
        unit = all(word in _UNITS for word in words[letter:]) and not re.search(r"\d", label)
        if _TIME_WORDS & set(words) or (
            unit and (letter or (row == 0 and len(label) > 3 and words))
        ):
            return True
    return False


def _rises(count: Array) -> bool:
    return len(count) > 1 and bool((np.diff(count) > 0).mean() > 0.8)


def _durations(cells: list[str]) -> Array | None:
    """Return cells such as "1.5s" and "20 ms" as seconds, with NaN for others. None if most are."""
    if not any(_DURATION.fullmatch(cell.casefold()) for cell in cells[:_TRIED]):
        return None
    given = {row: cell.casefold() for row, cell in enumerate(cells) if not missing(cell)}
    # Where "1,250 s" could be read both ways, a cell such as "1,5 s" settles it.
    marks = "." if any("." in cell for cell in given.values()) else ".,"
    if any(re.search(r",(?!\d{3}(?!\d))|^0,", cell) for cell in given.values()):
        marks = ","
    time = np.full(len(cells), np.nan)
    for row, cell in given.items():
        found = _DURATION.fullmatch(cell)
        if found and found[2] in _UNITS and len(number := values(found[1], marks)) == 1:
            time[row] = number.pop() * _UNITS[found[2]]
    return time if 2 * np.isfinite(time).sum() > len(given) else None


def _where(table: Table, cells: list[str], column: int, row: int) -> str:
    name = table.headers[0][column]
    return f"{table.place} {table.lines[row]}, column {name!r}: {cells[row].strip()[:40]!r}"


def _stamps(
    table: Table, cells: list[str], column: int, date_order: str | None, dated: bool
) -> Array:
    """Return dates and clock times as seconds from the first day, or if ``dated`` from 1970."""
    where = partial(_where, table, cells, column)
    rows = [row for row, cell in enumerate(cells) if not missing(cell)]
    time = np.full(len(cells), np.nan)
    dates = []
    for row in rows:
        day, time[row] = _clock(cells[row].strip().lower())
        if not any(_day(day, order) is not None for order in DATE_ORDERS):
            raise InputError(f"{where(row)} is not a date or a time")
        dates.append(day)
    readings = []
    for order in [date_order] if date_order else DATE_ORDERS:
        days = [_day(day, order) for day in dates]
        if None not in days:
            first_day = days[0] or 0 if days else 0
            origin = _UNIX_DAY if dated and first_day else first_day
            readings.append(np.array(days, dtype=np.float64) - origin)
    if not readings:
        bad = next(k for k, day in enumerate(dates) if _day(day, date_order or "dmy") is None)
        raise InputError(f"{where(rows[bad])} does not fit the date order of the other rows")
    # The order matters only if it changes how far apart the rows are.
    for other in readings[1:]:
        for row in np.flatnonzero(other != readings[0])[:1]:
            raise InputError(
                f"{where(rows[row])} may have its day, month or year first; say which with "
                f"{option('date_order')}"
            )
    time[rows] += 86400 * readings[0]
    return time


def _clock(cell: str) -> tuple[str, float]:
    """Split a stamp into its date and its seconds since midnight, in UTC where it has a zone."""
    found = _CLOCK.search(cell)
    if found is None:
        return cell, 0.0
    day = f"{cell[: found.start()]} {cell[found.end() :]}".strip(" t,[]")
    first, second = int(found["first"]), int(found["second"])
    part = float(f"0.{found['part'] or 0}")
    if found["third"] is None and found["part"]:  # a spreadsheet's mm:ss.0
        return day, 60 * first + second + part
    if found["half"]:
        first = first % 12 + 12 * (found["half"] == "p")
    zone = 60 * int(found["hours"] or 0) + int(found["minutes"] or 0)
    minutes = 60 * first + second - (-zone if found["sign"] == "-" else zone)
    return day, 60 * minutes + int(found["third"] or 0) + part


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> int | None:
    """Return the day's number, 0 for no date, or None if ``text`` is no date in that order."""
    if not text:
        return 0
    if elapsed := re.fullmatch(r"(\d{1,6}) days?", text):
        return int(elapsed[1])
    parts = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if named := [k + 1 for k, month in enumerate(_MONTHS) if month in text]:
        parts.insert(1, str(named[0]))
        order = "ymd" if order == "ymd" else "dmy"
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4:
        order = "ymd"
    elif len(parts[2]) == 4 and (order == "ymd" or (order == "mdy" and text.count(".") == 2)):
        return None  # dots and a full year come with the day first
    try:
        year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
        return date(year + 2000 if year < 100 else year, month, day).toordinal()
    except (ValueError, OverflowError):
        return None

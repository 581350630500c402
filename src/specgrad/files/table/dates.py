"""From dates to days since the earliest, and from times of day to seconds."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specgrad.files.faults import LineError
from specgrad.files.table.account import Account
from specgrad.files.table.cells import (
    CLOCK,
    DATE_FORMS,
    MONTHS,
    Cells,
    as_mask,
    matching,
    refuse_any,
)

_SECOND = 10**6  # times are counted in microseconds
_DAY = 86_400 * _SECOND
_EITHER_ORDER = r"\d\d?[-/]\d\d?[-/].*"
_OVER_12 = "(?:1[3-9]|[23][0-9])"
_PROOFS = {"dmy": f"{_OVER_12}[-/][0-9].*", "mdy": f"[0-9][0-9]?[-/]{_OVER_12}[-/].*"}
Fields = dict[str, pa.Array]


def to_days(cells: Cells, order: str | None, account: Account) -> tuple[np.ndarray, str]:
    """The days since the earliest date, and that unit. A time with an offset is taken to UTC."""
    order = order if order in _PROOFS else _proven_order(cells, account)
    stamps = cells.drain(partial(_stamps, day_first=order == "dmy"), np.int64)
    return _since_the_earliest(stamps)


def compact_days(numbers: np.ndarray, account: Account) -> tuple[np.ndarray, str] | None:
    """As ``to_days``, if every number is a date like 20240301 or a month like 202403."""
    digits = len(f"{numbers.max():.0f}") - 4  # after the year
    if digits not in (1, 2, 3, 4) or numbers.min() < 1800 * 10**digits or (numbers % 1).any():
        return None
    year, rest = np.divmod(numbers.astype(np.int32), 10**digits)
    if year.max() >= 2200 or not (np.ptp(numbers) if digits == 4 else np.ptp(year) * np.ptp(rest)):
        return None
    month, day = np.divmod(rest, 100) if digits == 4 else (rest, 1)
    days, is_date = _calendar(year, month - 1, day - 1)
    like = f"An x like {numbers[0]:.0f}"
    if digits % 2 == 0 and is_date.all():
        account.notes.append(f"{like} is read as a date; --dates no keeps the number.")
        return _since_the_earliest(days * _DAY)
    if digits < 4 and rest.min() > 0 and rest.max() <= (4, 53, 366)[digits - 1]:
        account.notes.append(f"{like} is read as a number: if it starts with a year, it jumps.")
    return None


def _since_the_earliest(stamps: np.ndarray) -> tuple[np.ndarray, str]:
    origin = np.datetime64(int(stamps.min()), "us")
    stamps -= stamps.min()
    date = str(np.datetime_as_string(origin, unit="auto")).replace("T", " ")
    return stamps / _DAY, f"days since {date}"


def to_seconds(cells: Cells, account: Account) -> np.ndarray:
    """The seconds since 0:00. A log that runs on past midnight goes on counting."""
    if cells.pieces[0][0].as_py().count(":") == 1:
        account.notes.append("A time like 1:30 is read as hours and minutes.")
    times = cells.drain(_times, np.int64)
    steps = np.diff(times)
    wraps = steps < -_DAY / 2
    if wraps.any() and times.max() < _DAY and (steps[~wraps] >= 0).all():
        times[1:] += _DAY * np.cumsum(wraps)
        account.notes.append("Where the clock goes back, a new day is taken to begin.")
    return times / _SECOND


def _times(cells: pa.Array, lines: np.ndarray) -> np.ndarray:
    micros, is_sound = _clock(next(_fields(cells, (CLOCK,)))[1])
    refuse_any(~is_sound, cells, lines, "is not a time")
    return micros


def _proven_order(cells: Cells, account: Account) -> str | None:
    doubt = cells.first(_EITHER_ORDER)
    if doubt is None:
        return None
    for order, proof in _PROOFS.items():
        if cells.first(proof):
            account.notes.append(
                f"Dates are read with the {'day' if order == 'dmy' else 'month'} first."
            )
            return order
    advice = "may have the day or the month first; pass --dates dmy or --dates mdy"
    raise LineError(doubt[0], f"{doubt[1]!r} {advice}")


def _stamps(cells: pa.Array, lines: np.ndarray, day_first: bool) -> np.ndarray:
    for zone in (None, "UTC"):  # ISO 8601, which Arrow reads many times faster
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:10].cast(pa.timestamp("us", zone))
            return cells.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
    stamps, is_sound = np.zeros(len(cells), np.int64), np.zeros(len(cells), bool)
    for rows, fields in _fields(cells, DATE_FORMS):
        if "first" in fields:
            names = ("day", "month") if day_first else ("month", "day")
            fields |= zip(names, (fields["first"], fields["next"]), strict=True)
        (days, is_date), (micros, is_time) = _date(fields), _clock(fields)
        stamps[rows], is_sound[rows] = days * _DAY + micros, is_date & is_time
    refuse_any(~is_sound, cells, lines, "is not a date, in the order of this column's others")
    return stamps


def _fields(cells: pa.Array, forms: tuple[str, ...]) -> Iterator[tuple[np.ndarray, Fields]]:
    """For each form that occurs: its rows, and their text by the names of its groups."""
    cells = pc.ascii_lower(cells)
    for form in forms:
        if (rows := matching(form, cells)).any():
            found = pc.extract_regex(cells.filter(rows), f"^{form}$")
            yield rows, {field.name: found.field(field.name) for field in found.type}


def _integers(cells: pa.Array) -> np.ndarray:
    return pc.ascii_lpad(cells, 1, "0").cast(pa.int64()).to_numpy()


def _date(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Two digits are a year from 1969 to 2068."""
    year = _integers(fields["year"])
    year = np.where(year < 100, (year + 31) % 100 + 1969, year)
    named = pc.index_in(fields["month"], pa.array(MONTHS))
    month = _integers(fields["month"]) - 1 if named.null_count else named.to_numpy()
    return _calendar(year, month, _integers(fields["day"]) - 1 if "day" in fields else 0)


def _calendar(
    year: np.ndarray, month: np.ndarray, day: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether the calendar has them. Months and days count from 0."""
    months = ((year - 1970) * 12 + month).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + day
    is_in_its_month = days.astype(months.dtype) == months
    return days.astype(np.int64), (month >= 0) & (month < 12) & is_in_its_month


def _clock(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    hour, minute = _integers(fields["hour"]), _integers(fields["minute"])
    second = pc.replace_substring(pc.ascii_lpad(fields["second"], 1, "0"), ",", ".")
    second = second.cast(pa.float64()).to_numpy()
    is_am, is_pm = (as_mask(pc.equal(fields["half"], half)) for half in "ap")
    is_sound = (minute < 60) & (second < 61) & ((hour <= 12) | ~(is_am | is_pm))
    hour = np.where(is_am | is_pm, hour % 12 + 12 * is_pm, hour)
    offset = 60 * _integers(pc.ascii_ltrim(fields["zone"], "+-")) + _integers(fields["zone_minute"])
    offset = np.where(as_mask(pc.starts_with(fields["zone"], "-")), -offset, offset)
    minutes = 60 * hour + minute - offset
    return 60 * _SECOND * minutes + np.rint(second * _SECOND).astype(np.int64), is_sound

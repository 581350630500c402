"""Telling totals and means from data, by their labels and by their arithmetic."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from specgrad.regression.table.account import Account
from specgrad.regression.table.cells import is_a

_SUM = r"(?:sub-?|zwischen|gesamt)?(?:tota+l[es]?|summ?[ae]?|som[ma]e?|somma)|(?:ins)?gesamt|итого"
_MEAN = r"means?|averages?|avg|mittel(?:wert)?|durchschnitt|m[eé]dia|moyenne|promedio|gemiddelde"
_SPREAD = r"s\.?d|std?\.? ?(?:dev)?[a-z]*|standard deviation"
_STATISTICS: dict[str, list[Callable[[np.ndarray], float]]] = {
    f"{_SUM}|all|overall": [np.sum],
    f"{_MEAN}|all|overall": [np.mean],
    "median[ae]?": [np.median],
    "min(?:imum)?": [np.min],
    "max(?:imum)?": [np.max],
    _SPREAD: [np.std, lambda values: np.std(values, ddof=1)],
    "var(?:iance)?": [np.var, lambda values: np.var(values, ddof=1)],
    "count|n|rows|points|checksum": [len],
}
_CLEAR = f"{_SUM}|{_MEAN}"  # Max, Min and SD are also names
_WORD = "|".join(_STATISTICS)
SUMMARY = rf"(?:(?:grand|overall|column) )?(?:{_WORD})(?: (?:geral|général|value))?[ .:=]*"
LABEL = rf"{SUMMARY}|(?:.*[ _(])?(?:{_CLEAR})(?:[ _:.(].*)?"
_MOST_AT_THE_FOOT = 12
_LEAST_FOR_A_BARE_TOTAL = 4  # 0 + 1 + 2 = 3 is no total


def find_summaries(
    columns: list[np.ndarray],
    lines: np.ndarray,
    labels: dict[int, str],
    last_is_unlabelled: bool,
    account: Account,
) -> list[int]:
    """The rows that sum up others. ``columns`` are those of x and y that hold numbers."""
    places = np.searchsorted(lines, np.array(list(labels), lines.dtype))
    labelled = dict(sorted(zip(places.tolist(), labels.values(), strict=True)))
    end = len(lines)
    while end - 1 in labelled and len(lines) - end < _MOST_AT_THE_FOOT and end > 2:
        end -= 1
    found = dict.fromkeys(_subtotals(columns, labelled, len(lines)), "")
    is_data = np.ones(end, bool)
    is_data[[row for row in found if row < end]] = False
    others = [values[:end] if is_data.all() else values[:end][is_data] for values in columns]
    kept = Counter(label for row, label in labelled.items() if row < end and is_data[row])
    at_foot = False
    for row in range(end, len(lines)):
        label = labelled[row]
        is_clear = is_a(SUMMARY, label) and _has(_CLEAR, label) and label not in kept
        is_clear &= [labelled[other] for other in range(end, len(lines))].count(label) == 1
        at_foot = at_foot or is_clear or _is_statistic(label, columns, row, others)
        if at_foot:
            found[row] = ""
    for row in found:
        account.skip(f"a summary, {labelled[row]!r}", [lines[row]])
    if not found and len(lines) > _LEAST_FOR_A_BARE_TOTAL:
        above, last = [values[:-1] for values in columns], len(lines) - 1
        for word in ("sum", "mean") if last_is_unlabelled else ("sum",):
            if len(columns) == 2 and _is_statistic(word, columns, last, above, exact=word == "sum"):
                account.skip(f"the {word} of the rows above", [lines[last]])
                return [last]
    doubtful = (r for r, text in labelled.items() if r not in found and is_a(SUMMARY, text))
    row = next((r for r in doubtful if r >= end or _has(_CLEAR, labelled[r])), None)
    if row is not None:
        note = f"Line {lines[row]} is labelled {labelled[row]!r}, but sums up no rows: it is kept."
        account.notes.append(note)
    return list(found)


def _has(words: str, label: str) -> bool:
    return re.search(rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])", label) is not None


def _agrees(shown: float, true: float, exact: bool = False) -> bool:
    """Whether ``true`` rounds to what is shown."""
    decimals = len(np.format_float_positional(shown).partition(".")[2])
    rounding = 0 if exact and not decimals else 0.5001 * 10.0**-decimals
    return abs(shown - true) <= rounding + 1e-9 * abs(true)


def _is_statistic(
    label: str, columns: list[np.ndarray], row: int, others: list[np.ndarray], exact: bool = False
) -> bool:
    if not columns or len(others[0]) < 2 or not any(values[row] for values in columns):
        return False
    named = (f for words, functions in _STATISTICS.items() if _has(words, label) for f in functions)
    pairs = list(zip(columns, others, strict=True))
    with np.errstate(all="ignore"):
        return any(all(_agrees(own[row], f(rest), exact) for own, rest in pairs) for f in named)


def _subtotals(columns: list[np.ndarray], labelled: dict[int, str], count: int) -> Iterator[int]:
    """Rows that sum up those since the last such row, or, at the top, all the others."""
    clear = {label: _has(_CLEAR, label) for label in set(labelled.values())}
    group, start = slice(0), 0
    for row, label in labelled.items():
        if not clear[label] or (row - start > 100 * count / len(labelled) and len(labelled) > 100):
            continue
        if row > start:
            group = slice(start, row)
        elif row == 0:
            group = slice(1, count)
        if _is_statistic(label, columns, row, [values[group] for values in columns]):
            start = row + 1
            yield row
